import { DhtError } from '../../../shared/errors.ts';
import { checkHeader, parseCommit, parseTag } from '../../../shared/git/commit.ts';
import { checkGitmodules, isGitmodules, MAX_GITMODULES_BYTES } from '../../../shared/git/gitmodules.ts';
import { fromHex } from '../../../shared/git/object-id.ts';
import { BLOB, COMMIT, TAG, TREE, TYPE_NAMES, type ObjectType } from '../../../shared/git/object.ts';
import { checkTree } from '../../../shared/git/tree-check.ts';
import { TreeSieve, type Scan } from '../../../shared/git/tree-sieve.ts';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { checkLimit, type Limits } from '../../limits.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import type { Contents } from './contents.ts';
import { Nesting } from './nesting.ts';
import { NONE, type EntryNumber, type IdNumber, type PushedPack } from './pushed-pack.ts';

export interface LinkedCommit {
  tree: IdNumber;
  parents: IdNumber[];
  time: number;
}

const flagGitmodules: Scan = (data, idLength, visit) =>
  checkTree(data, idLength, (entry, suspect) => visit(entry, suspect && isGitmodules(entry)));
const flagNothing: Scan = (data, idLength, visit) => checkTree(data, idLength, (entry) => visit(entry));

/**
 * Checks a pack's objects and what they link to. Every stored object has its whole history, so a
 * pack is connected if each link leads into the pack or the repository: no walk is needed.
 */
export class Links {
  readonly commits = new Map<EntryNumber, LinkedCommit>();
  /** By id number, the type that links give it, or 0. */
  private linkedAs = new Uint8Array(64);
  private readonly trees: TreeSieve;
  private readonly gitmodules = new Set<IdNumber>();
  private readonly nesting = new Nesting();

  /** Only a push has `limits`. */
  constructor(
    private readonly pack: PushedPack,
    private readonly limits: Limits | undefined,
  ) {
    this.trees = new TreeSieve(pack.hash.length, limits ? flagGitmodules : flagNothing);
  }

  /** Checks the form of a named entry other than a blob, and records its links. */
  add(entry: EntryNumber, type: ObjectType, data: Buffer): void {
    const { hash, ids, idOf } = this.pack;
    try {
      if (this.limits && type !== TREE) checkHeader(data);
      if (type === COMMIT) {
        const { tree, parents, time } = parseCommit(data, hash);
        this.commits.set(entry, {
          tree: this.link(fromHex(tree), 0, TREE),
          parents: parents.map((parent) => this.link(fromHex(parent), 0, COMMIT)),
          time,
        });
      } else if (type === TAG) {
        const tag = parseTag(data, hash);
        this.link(fromHex(tag.object), 0, tag.type);
      } else {
        this.trees.visitNew(data, (idStart, isTree, _, flagged) => {
          const id = this.link(data, idStart, isTree ? TREE : BLOB);
          if (flagged) this.gitmodules.add(id);
          if (isTree && this.limits) this.nesting.add(idOf[entry], id);
        });
      }
    } catch (error) {
      throw about(`${TYPE_NAMES[type]} ${ids.id(idOf[entry])}`, error);
    }
    checkLimit(this.limits, 'objects', ids.size);
  }

  isLinked(id: IdNumber): boolean {
    return this.linkedAs[id] > 0;
  }

  async proveConnected(repository: ObjectDatabase, pace: TimeSlice): Promise<void> {
    const { pack } = this;
    for (let id = 0; id < pack.ids.size; id++) {
      if (!this.isLinked(id)) continue;
      const expected = this.linkedAs[id] as ObjectType;
      const entry = pack.definitionOf(id);
      const position = entry === NONE ? repository.findRaw(pack.rawId(id), 0) : NONE;
      if (position === undefined) {
        const advice = expected === COMMIT ? '; in a shallow clone, run "git fetch --unshallow" first' : '';
        const object = `${TYPE_NAMES[expected]} ${pack.ids.id(id)}`;
        throw new DhtError(
          'incomplete-history',
          `missing ${object}, which the pushed history needs${advice}`,
        );
      }
      const actual = entry === NONE ? repository.type(position) : (pack.types[entry] as ObjectType);
      if (actual !== expected) throw this.mistyped(id, expected, actual);
      if (id % 1024 === 0 && pace.due) await pace.yield();
    }
  }

  /** For a connected pack: the checks of its trees that need more than one object. */
  async proveSafe(contents: Contents, pace: TimeSlice): Promise<void> {
    const { pack } = this;
    checkLimit(this.limits, 'treeDepth', this.nesting.deepest(pack.ids.size));
    for (const id of this.gitmodules) {
      const entry = pack.definitionOf(id);
      const data = await (entry === NONE ? contents.ofStored(id) : contents.ofEntry(entry));
      try {
        if (data.length > MAX_GITMODULES_BYTES)
          throw new DhtError('too-large', `it has more than ${MAX_GITMODULES_BYTES} bytes`);
        checkGitmodules(data.subarray(0, data.length));
      } catch (error) {
        throw about(`.gitmodules ${pack.ids.id(id)}`, error);
      }
      contents.release(data);
      if (pace.due) await pace.yield();
    }
  }

  private link(raw: Buffer, at: number, type: ObjectType): IdNumber {
    const id = this.pack.ids.intern(raw, at);
    if (id >= this.linkedAs.length) {
      const grown = new Uint8Array(id * 2);
      grown.set(this.linkedAs);
      this.linkedAs = grown;
    }
    const earlier = this.linkedAs[id] as ObjectType | 0;
    if (earlier === 0) this.linkedAs[id] = type;
    else if (earlier !== type) throw this.mistyped(id, type, earlier);
    return id;
  }

  private mistyped(id: IdNumber, expected: ObjectType, actual: ObjectType): DhtError {
    const types = `as a ${TYPE_NAMES[expected]}, but it is a ${TYPE_NAMES[actual]}`;
    return new DhtError('malformed-object', `object ${this.pack.ids.id(id)} is linked to ${types}`);
  }
}

function about(object: string, error: unknown): unknown {
  return error instanceof DhtError
    ? new DhtError(error.code, `${object} is invalid: ${error.message}`)
    : error;
}

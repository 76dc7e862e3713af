import { DhtError } from '../../shared/errors.ts';
import { parseCommit, parseTag } from '../../shared/git/commit.ts';
import { fromHex } from '../../shared/git/object-id.ts';
import { BLOB, COMMIT, TAG, TREE, TYPE_NAMES, type ObjectType } from '../../shared/git/object.ts';
import { checkTree } from '../../shared/git/tree-check.ts';
import { TreeSieve } from '../../shared/git/tree-sieve.ts';
import type { Pace } from '../../shared/pace.ts';
import type { ObjectDatabase } from '../storage/object-database.ts';
import { NONE, type EntryNumber, type IdNumber, type PushedPack } from './pushed-pack.ts';

export interface LinkedCommit {
  tree: IdNumber;
  parents: IdNumber[];
  time: number;
}

/**
 * Checks a pack's objects and what they link to. Every stored object has its whole history, so a
 * pack is connected if each link leads into the pack or the repository: no walk is needed.
 */
export class Links {
  readonly commits = new Map<EntryNumber, LinkedCommit>();
  /** By id number, the type that links give it, or 0. */
  private linkedAs = new Uint8Array(64);
  private readonly trees: TreeSieve;

  constructor(private readonly pack: PushedPack) {
    this.trees = new TreeSieve(pack.hash.length, checkTree);
  }

  /** Checks the form of a named entry other than a blob, and records its links. */
  add(entry: EntryNumber, type: ObjectType, data: Buffer): void {
    const { hash, ids, idOf } = this.pack;
    try {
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
        this.trees.visitNew(data, (idStart, isTree) => this.link(data, idStart, isTree ? TREE : BLOB));
      }
    } catch (error) {
      if (!(error instanceof DhtError)) throw error;
      throw new DhtError(
        error.code,
        `${TYPE_NAMES[type]} ${ids.id(idOf[entry])} is invalid: ${error.message}`,
      );
    }
  }

  isLinked(id: IdNumber): boolean {
    return this.linkedAs[id] > 0;
  }

  async proveConnected(repository: ObjectDatabase, pace: Pace): Promise<void> {
    const { pack } = this;
    for (let id = 0; id < pack.ids.size; id++) {
      if (!this.isLinked(id)) continue;
      const expected = this.linkedAs[id] as ObjectType;
      const entry = pack.definitionOf(id);
      const position = entry === NONE ? repository.findRaw(pack.rawId(id), 0) : NONE;
      if (position === undefined) {
        const advice = expected === COMMIT ? '; in a shallow clone, run "git fetch --unshallow" first' : '';
        const object = `${TYPE_NAMES[expected]} ${pack.ids.id(id)}`;
        throw new DhtError('MISSING_OBJECT', `missing ${object}, which the pushed history needs${advice}`);
      }
      const actual = entry === NONE ? repository.type(position) : (pack.types[entry] as ObjectType);
      if (actual !== expected) throw this.mistyped(id, expected, actual);
      if (id % 1024 === 0 && pace.due) await pace.rest();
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
    return new DhtError('CORRUPT', `object ${this.pack.ids.id(id)} is linked to ${types}`);
  }
}

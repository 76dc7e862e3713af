import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Column, WideColumn } from '../../../shared/column.ts';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import { checkHeader, parseCommit, parseTag } from '../../../shared/git/commit.ts';
import { checkGitmodules, isGitmodules, MAX_GITMODULES_BYTES } from '../../../shared/git/gitmodules.ts';
import { LinkScanner, type LinkVisitor, type Scan } from '../../../shared/git/link-scanner.ts';
import { BLOB, COMMIT, fromHex, TAG, TREE, TYPE_NAMES } from '../../../shared/git/object.ts';
import type { ObjectId, ObjectType } from '../../../shared/git/object.ts';
import { checkTree } from '../../../shared/git/tree-check.ts';
import { checkLimit, type Limits } from '../../limits.ts';
import { ALL_OBJECTS } from '../../repository/manifest.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import type { IngestContext, ObjectLoader } from './object-loader.ts';
import { NONE, type EntryNumber, type IdNumber, type PushedPack } from './pushed-pack.ts';
import { TreeDepths } from './tree-depths.ts';

interface LinkedCommit {
  tree: IdNumber;
  parents: IdNumber[];
  time: number;
}

const flagGitmodules: Scan = (data, idLength, visit) =>
  checkTree(data, idLength, (entry, suspect) => visit(entry, suspect && isGitmodules(entry)));

/**
 * Checks that a pack's objects are well formed and safe, and records what they link to. Call `add` for each
 * commit, tree and tag, then `checkConnectivity`, then `checkGitmodules` and the check of `treeDepths`.
 */
export class ObjectChecker {
  /** Where each commit's entry has its record in `commitRecords`: its date, tree, number of parents, and those. */
  private readonly commitStarts: Column;
  private readonly commitRecords: WideColumn;
  /** For each id number, the type that the links to it expect, or 0 if there are none. */
  private readonly linkedAs: Column;
  readonly treeDepths: TreeDepths;
  private readonly pack: PushedPack;
  /** Only a push has limits. */
  private readonly limits: Limits | undefined;
  private readonly accepted: ReadonlySet<ObjectId>;
  /** A scanner skips what it has seen, so a tree that was not checked must not stand in for one that is to be. */
  private readonly checkedTrees: LinkScanner;
  private readonly uncheckedTrees: LinkScanner;
  private readonly gitmodules = new Set<IdNumber>();
  constructor(context: IngestContext) {
    ({ pack: this.pack, limits: this.limits } = context);
    const { memory, hash } = this.pack;
    this.commitStarts = new Column(memory);
    this.commitRecords = new WideColumn(memory);
    this.linkedAs = new Column(memory);
    this.accepted = new Set(context.accepted);
    this.treeDepths = new TreeDepths(context);
    this.checkedTrees = new LinkScanner(hash.length, flagGitmodules, context.contentBytes / 8);
    this.uncheckedTrees = new LinkScanner(hash.length, undefined, context.contentBytes / 8);
  }

  /** Checks the syntax of a commit, tree or tag whose entry has its id, and records its links. */
  add(entry: EntryNumber, type: ObjectType, data: Buffer): void {
    const { hash, ids, idOf } = this.pack;
    const checked = this.isChecked(idOf.get(entry));
    try {
      if (checked && type !== TREE) checkHeader(data);
      if (type === COMMIT) {
        const { tree, parents, time } = parseCommit(data, hash);
        const { commitRecords } = this;
        this.commitStarts.set(entry, commitRecords.push(time));
        commitRecords.push(this.link(fromHex(tree), 0, TREE));
        commitRecords.push(parents.length);
        for (const parent of parents) commitRecords.push(this.link(fromHex(parent), 0, COMMIT));
      } else if (type === TAG) {
        const tag = parseTag(data, hash);
        this.link(fromHex(tag.object), 0, tag.type);
      } else {
        const subtrees: IdNumber[] = [];
        const visit: LinkVisitor = (idStart, isTree, _, flagged) => {
          const id = this.link(data, idStart, isTree ? TREE : BLOB);
          if (flagged) this.gitmodules.add(id);
          if (isTree) subtrees.push(id);
        };
        const similar = (checked ? this.checkedTrees : this.uncheckedTrees).visitNew(
          data,
          visit,
          idOf.get(entry),
        );
        this.treeDepths.add(idOf.get(entry), subtrees, similar);
      }
    } catch (error) {
      throw invalidObject(TYPE_NAMES[type], ids.id(idOf.get(entry)), error);
    }
    checkLimit(this.limits, 'objects', ids.size);
  }

  /** What `add` has recorded of a commit. */
  commit(entry: EntryNumber): LinkedCommit {
    const { commitRecords } = this;
    const start = this.commitStarts.get(entry);
    const parents = [];
    for (let at = start + 3, end = at + commitRecords.get(start + 2); at < end; at++)
      parents.push(commitRecords.get(at));
    return { time: commitRecords.get(start), tree: commitRecords.get(start + 1), parents };
  }

  isLinked(id: IdNumber): boolean {
    return this.linkedAs.get(id) > 0;
  }

  /** Every stored object has its whole history, so no walk is needed if each link is in the pack or the repository. */
  async checkConnectivity(repository: ObjectDatabase, slice: TimeSlice): Promise<void> {
    const { pack } = this;
    for (let id = 0; id < pack.ids.size; id++) {
      if (!this.isLinked(id)) continue;
      const expected = this.linkedAs.get(id) as ObjectType;
      const entry = pack.entryOf(id);
      const position = entry === NONE ? repository.findRaw(pack.rawId(id), 0) : NONE;
      if (position === undefined) {
        const advice = expected === COMMIT ? '; in a shallow clone, run "git fetch --unshallow" first' : '';
        const data = { id: pack.ids.id(id) };
        const message = `missing ${TYPE_NAMES[expected]} ${data.id}, which the pushed history needs${advice}`;
        throw new DhtError('incomplete-history', message, data);
      }
      const actual = entry === NONE ? repository.type(position) : pack.typeOf(entry);
      if (actual !== expected) throw this.typeMismatch(id, expected, actual);
      if (id % 1024 === 0 && slice.due) await slice.yield();
    }
  }

  async checkGitmodules(loader: ObjectLoader, slice: TimeSlice): Promise<void> {
    const { pack } = this;
    for (const id of this.gitmodules) {
      if (!this.isChecked(id)) continue;
      const entry = pack.entryOf(id);
      const data = await (entry === NONE ? loader.loadStored(id) : loader.loadEntry(entry));
      try {
        const limit = MAX_GITMODULES_BYTES;
        if (data.length > limit)
          throw new DhtError('too-large', `it has more than ${limit} bytes`, { limit });
        checkGitmodules(data.subarray(0, data.length));
      } catch (error) {
        throw invalidObject('.gitmodules', pack.ids.id(id), error);
      }
      loader.release(data);
      if (slice.due) await slice.yield();
    }
  }

  private isChecked(id: IdNumber): boolean {
    const { limits, accepted, pack } = this;
    if (limits === undefined || accepted.has(ALL_OBJECTS)) return false;
    return accepted.size === 0 || !accepted.has(pack.ids.id(id));
  }

  private link(raw: Buffer, at: number, type: ObjectType): IdNumber {
    const id = this.pack.ids.intern(raw, at);
    const earlier = this.linkedAs.get(id) as ObjectType | 0;
    if (earlier === 0) this.linkedAs.set(id, type);
    else if (earlier !== type) throw this.typeMismatch(id, type, earlier);
    return id;
  }

  private typeMismatch(id: IdNumber, expected: ObjectType, actual: ObjectType): DhtError {
    const data = { id: this.pack.ids.id(id) };
    const types = `as a ${TYPE_NAMES[expected]}, but it is a ${TYPE_NAMES[actual]}`;
    return new DhtError('malformed-object', `object ${data.id} is linked to ${types}`, data);
  }
}

/** Names the object in an error that was found in it. */
function invalidObject(kind: string, id: string, error: unknown): unknown {
  if (!(error instanceof DhtError)) return error;
  const advice = hasReason(error, 'unsafe-object')
    ? `; an admin who trusts it can run "git dht repo accept URL ${id}"`
    : '';
  return error.withMessage(`${kind} ${id} is invalid: ${error.message}${advice}`, { id });
}

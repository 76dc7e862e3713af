// Refuses the updates that bring a file over the repository's largest file size.
import { LRUCache } from 'lru-cache';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { count, size } from '../../shared/format.ts';
import { TREE, type ObjectId } from '../../shared/git/object.ts';
import { diffTrees } from '../../shared/git/tree-diff.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { PushCheck } from '../push/push.ts';
import type { ReceivedPush } from '../push/received-push.ts';

const MAX_FILES_LISTED = 10;
const MAX_PATH_SHOWN = 400;
const MAX_PAIRS_KEPT = 20_000;
const NONE = -1;
const ADVICE = [
  'Take such files out of every commit that has them; deleting them in a later commit is not enough.',
  'To keep them in Git LFS instead, run "git lfs migrate import --include=PATH", and push again.',
];

/** Where a blob was first found. A ref may also name a blob or a tree without a commit. */
interface Place {
  path?: ByteString;
  commit?: Position;
}

/**
 * The ingest has listed the pack's large blobs, so a push without any costs nothing here. A blob that the repository
 * has already is never refused. A mirror's sync is exempt.
 */
export const fileSizeCheck: PushCheck = async (push) => {
  const { request, objects, pack, firstNew } = push;
  if (request.mirroring || !pack.ref) return undefined;
  const limit = request.snapshot.manifest.maxFileBytes;
  const positions = pack.largeBlobs.map((ordinal) => objects.follow(objects.packs.length - 1, ordinal));
  const large = new Set(positions.filter((blob) => blob >= firstNew));
  if (large.size > 0) await refuseLargeFiles(push, large, limit);
  return (_, { maxFileBytes }) =>
    maxFileBytes > 0 && maxFileBytes < (limit || Infinity)
      ? 'the largest file size was lowered during this push; push again'
      : undefined;
};

async function refuseLargeFiles(push: ReceivedPush, large: Set<Position>, limit: number): Promise<void> {
  const { objects } = push;
  const updates = (await push.dryRun()).filter(({ value }) => value.kind === 'id');
  const targets = (await push.tipsOf(updates)).map(({ target }) => target);
  const search = new LargeFileSearch(push, large);
  await search.run(targets);
  if (search.places.size === 0) return;

  async function describe(blob: Position): Promise<string> {
    const { path, commit } = search.places.get(blob)!;
    const bytes = await objects.reader.size(blob);
    const name =
      path === undefined ? `the blob ${objects.id(blob)}` : `"${shown(path.slice(-MAX_PATH_SHOWN))}"`;
    const where = commit === undefined ? '' : ` in commit ${objects.id(commit).slice(0, 12)}`;
    // Rounded sizes that are equal would not explain the refusal.
    return `${name}${where} has ${size(bytes) === size(limit) ? count(bytes, 'byte') : size(bytes)}`;
  }
  const reasons = new Map<ObjectId, string>();
  const descriptions = new Map<Position, string>();
  for (const [at, target] of targets.entries()) {
    const blob = search.reached.get(target);
    if (blob === undefined) continue;
    if (!descriptions.has(blob)) descriptions.set(blob, await describe(blob));
    const advice = 'remove it from the commits, or use Git LFS';
    reasons.set(updates[at].newId, `${descriptions.get(blob)}, over the limit of ${size(limit)}; ${advice}`);
  }
  push.refuse(({ newId }) => reasons.get(newId));

  // Many versions of one file would crowd out the other files.
  const byPath = new Map<ByteString | Position, Position>();
  for (const [blob, { path }] of search.places) if (!byPath.has(path ?? blob)) byPath.set(path ?? blob, blob);
  const blobs = [...byPath.values()];
  push.notes.push(`This repository takes no file over ${size(limit)}:`);
  for (const blob of blobs.slice(0, MAX_FILES_LISTED)) push.notes.push(`  ${await describe(blob)}`);
  if (blobs.length > MAX_FILES_LISTED) push.notes.push(`  and ${blobs.length - MAX_FILES_LISTED} more`);
  push.notes.push(...ADVICE);
}

/**
 * Finds the paths of large blobs in a push's new commits and trees. A commit reaches one if a parent does, or if it
 * adds one to its first parent, so only what each commit changes is read.
 */
class LargeFileSearch {
  /** In the order of the history. */
  readonly places = new Map<Position, Place>();
  /** For each commit and tip that reaches a large blob, the first of those. */
  readonly reached = new Map<Position, Position>();
  /** The result for each pair of trees, or NONE. Without this, a tree that has another many times could take forever. */
  private readonly compared = new LRUCache<string, Position>({ max: MAX_PAIRS_KEPT });
  private readonly slice: TimeSlice;

  constructor(
    private readonly push: ReceivedPush,
    private readonly large: ReadonlySet<Position>,
  ) {
    this.slice = new TimeSlice(push.request.signal);
  }

  async run(tips: readonly Position[]): Promise<void> {
    const { push, reached, slice } = this;
    const { objects } = push;
    const commits = await push.newCommits(tips, slice);
    for (const commit of commits) {
      const parents = objects.parents(commit);
      const before = parents.length > 0 ? objects.rootTree(parents[0]) : undefined;
      const added = await this.firstAdded(before, objects.rootTree(commit), { commit });
      const blob = parents.map((parent) => reached.get(parent)).find((each) => each !== undefined) ?? added;
      if (blob !== undefined) reached.set(commit, blob);
      if (slice.due) await slice.yield();
    }
    for (const tip of tips) {
      const blob =
        objects.type(tip) === TREE ? await this.firstAdded(undefined, tip, {}) : this.ifLarge(tip, {});
      if (blob !== undefined) reached.set(tip, blob);
    }
  }

  /** Records the large blobs that the tree `after` has at other paths than `before`, and returns the first. */
  private async firstAdded(
    before: Position | undefined,
    after: Position,
    place: Place,
  ): Promise<Position | undefined> {
    const { objects, firstNew } = this.push;
    if (after < firstNew || after === before) return undefined;
    const key = `${before} ${after}`;
    const known = this.compared.get(key);
    if (known !== undefined) return known === NONE ? undefined : known;

    const older = before === undefined ? Buffer.alloc(0) : await objects.readTree(before);
    const removed = new Map<ByteString, Position>();
    const added: { name: ByteString; isTree: boolean; child: Position }[] = [];
    diffTrees(older, await objects.readTree(after), objects.hash.length, {
      removed({ name, isTree, data, idStart }) {
        if (isTree) removed.set(name, objects.locate(data, idStart));
      },
      added({ name, isTree, isBlob, data, idStart }) {
        if (isTree || isBlob) added.push({ name, isTree, child: objects.locate(data, idStart) });
      },
    });
    let first: Position | undefined;
    for (const { name, isTree, child } of added) {
      const inner = { ...place, path: place.path ? `${place.path}/${name}` : name };
      const blob = isTree
        ? await this.firstAdded(removed.get(name), child, inner)
        : this.ifLarge(child, inner);
      first ??= blob;
    }
    this.compared.set(key, first ?? NONE);
    if (this.slice.due) await this.slice.yield();
    return first;
  }

  private ifLarge(object: Position, place: Place): Position | undefined {
    if (!this.large.has(object)) return undefined;
    if (!this.places.has(object)) this.places.set(object, place);
    return object;
  }
}

// Refuses the updates that bring a file over the repository's largest file size.
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { count, size } from '../../shared/format.ts';
import { COMMIT, TREE, type ObjectId } from '../../shared/git/object.ts';
import { TreeCursor } from '../../shared/git/tree.ts';
import { Bitset } from '../../shared/bitset.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { PushCheck } from '../push/push.ts';
import type { ReceivedPush } from '../push/received-push.ts';

const MAX_FILES_LISTED = 10;
const MAX_PATH_SHOWN = 400;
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

  const blobs = [...search.places.keys()];
  push.notes.push(`This repository takes no file over ${size(limit)}:`);
  for (const blob of blobs.slice(0, MAX_FILES_LISTED)) push.notes.push(`  ${await describe(blob)}`);
  if (blobs.length > MAX_FILES_LISTED) push.notes.push(`  and ${blobs.length - MAX_FILES_LISTED} more`);
  push.notes.push(...ADVICE);
}

/** Finds the paths of large blobs in a push's new commits and trees. It reads each of those trees once. */
class LargeFileSearch {
  /** In the order of the history. */
  readonly places = new Map<Position, Place>();
  /** For each object that reaches a large blob, the first of those. */
  readonly reached = new Map<Position, Position>();
  private readonly visited = new Bitset();
  private readonly slice: TimeSlice;

  constructor(
    private readonly push: ReceivedPush,
    private readonly large: ReadonlySet<Position>,
  ) {
    this.slice = new TimeSlice(push.request.signal);
  }

  async run(tips: readonly Position[]): Promise<void> {
    const { objects } = this.push;
    for (const commit of await this.push.newCommits(tips, this.slice)) {
      const tree = objects.rootTree(commit);
      await this.visitTree(tree, '', commit);
      for (const link of [...objects.parents(commit), tree]) this.inherit(commit, link);
      if (this.slice.due) await this.slice.yield();
    }
    for (const tip of tips) {
      if (objects.type(tip) === TREE) await this.visitTree(tip, '', undefined);
      else if (objects.type(tip) !== COMMIT && this.large.has(tip)) this.add(tip, {});
    }
  }

  private async visitTree(tree: Position, prefix: ByteString, commit: Position | undefined): Promise<void> {
    const { objects, firstNew } = this.push;
    if (tree < firstNew || !this.visited.add(tree)) return;
    const entry = new TreeCursor(await objects.readTree(tree), objects.hash.length);
    const { index } = objects.packs[objects.packs.length - 1];
    while (entry.next()) {
      // Most entries are not in the pushed pack, and one look-up there tells so.
      if (!(entry.isTree || entry.isBlob) || index.find(entry.data, entry.idStart) < 0) continue;
      const child = objects.locate(entry.data, entry.idStart);
      if (entry.isTree) await this.visitTree(child, `${prefix}${entry.name}/`, commit);
      else if (this.large.has(child)) this.add(child, { path: prefix + entry.name, commit });
      this.inherit(tree, child);
    }
    if (this.slice.due) await this.slice.yield();
  }

  private add(blob: Position, place: Place): void {
    this.reached.set(blob, blob);
    if (!this.places.has(blob)) this.places.set(blob, place);
  }

  private inherit(object: Position, link: Position): void {
    const blob = this.reached.get(link);
    if (blob !== undefined && !this.reached.has(object)) this.reached.set(object, blob);
  }
}

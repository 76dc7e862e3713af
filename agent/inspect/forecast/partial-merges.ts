// Merges in a partial clone, which first has to get the contents of the files that a merge reads.
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { mergeAll, type Merge } from '../../git/merge-tree.ts';
import { presentObjects } from '../../git/objects.ts';
import type { ScratchRepository } from '../../git/scratch.ts';
import type { ObtainBlobs } from '../../prefetch/missing-blobs.ts';
import { blobsOf, ChangeSet } from '../team/change-set.ts';
import type { CommitStore } from '../team/commit-store.ts';
import type { Sides } from './attribution.ts';

const NOT_DOWNLOADED = 'this clone has not downloaded the contents of their files';

interface Context {
  scratch: ScratchRepository;
  store: CommitStore;
  head: ObjectId;
  /** The commit of the user's work, on top of `head`. */
  work: ObjectId;
  obtain: ObtainBlobs;
  signal: AbortSignal;
}

/** Like `mergeAll`, for the user's work and each branch. A merge whose blobs cannot be had gives an error that says so. */
export async function mergeInPartialClone(all: Sides[], context: Context): Promise<(Merge | DhtError)[]> {
  const { scratch, work, obtain, signal } = context;
  const results = new Map<Sides, Merge | DhtError>();

  /** Returns the sides that lack a blob. */
  async function attempt(some: Sides[]): Promise<Sides[]> {
    // A failed merge ends git's process, so those that are sure to fail are not begun.
    const present = await presentObjects(scratch, some.flatMap(theirEdits), { signal });
    const ready = some.filter((sides) => theirEdits(sides).every((id) => present.has(id)));
    const merges = await mergeAll(
      scratch,
      ready.map(({ branch }) => [work, branch.commits.tip]),
      signal,
    );
    for (const [at, merge] of merges.entries()) if (!lacksBlob(merge)) results.set(ready[at], merge);
    return some.filter((sides) => !results.has(sides));
  }

  const lacking = await attempt(all);
  if (lacking.length > 0 && (await obtain(await blobsToMerge(lacking, context), signal)))
    await attempt(lacking);
  return all.map((sides) => results.get(sides) ?? new DhtError('object-not-found', NOT_DOWNLOADED));
}

function lacksBlob(merge: Merge | DhtError): boolean {
  return merge instanceof DhtError && /unable to read|could not read|bad object/i.test(merge.message);
}

/** The branch's versions of the files that both sides have edited. */
function theirEdits({ ours, theirs }: Sides): ObjectId[] {
  return [...ours.files].flatMap(([path, { newId }]) => {
    const change = theirs.files.get(path);
    return newId && change && change.newId !== newId ? blobsOf({ ...change, oldId: undefined }) : [];
  });
}

/** For each merge, the missing blobs that git may read, and those that tell the sides' own changes from the default branch's. */
async function blobsToMerge(all: Sides[], context: Context): Promise<ObjectId[][]> {
  const { scratch, store, head, work, signal } = context;
  const ranges = await store.own(
    all.map(({ branch }) => branch.commits.tip),
    [head],
    signal,
  );
  const bases = [...new Set(ranges.flatMap((range) => range.bases))];
  const pairs = bases.map((base) => [work, base]);
  const [since, theirs] = await Promise.all([
    ChangeSet.read(scratch, pairs, signal),
    store.changes(ranges, signal),
  ]);
  const groups = all.flatMap((sides, at) => {
    const ours = ChangeSet.union(ranges[at].bases.map((base) => since[bases.indexOf(base)]));
    // These are two groups, so that a merge can do with the first if there are too many candidates for renames.
    return [
      [...sharedBlobs(ours, theirs[at]), ...sharedBlobs(sides.ours, sides.theirs)],
      [...renameCandidates(ours, theirs[at]), ...renameCandidates(theirs[at], ours)],
    ];
  });
  // The blobs of uncommitted changes are in the scratch repository alone.
  const present = await presentObjects(scratch, [...new Set(groups.flat())], { signal });
  return groups.map((group) => group.filter((id) => !present.has(id)));
}

function sharedBlobs(ours: ChangeSet, theirs: ChangeSet): ObjectId[] {
  return [...ours.files].flatMap(([path, change]) =>
    theirs.files.has(path) ? [change, theirs.files.get(path)!].flatMap(blobsOf) : [],
  );
}

/** Git compares a side's deleted files with its added ones only if the other side has changed one, or its folder. */
function renameCandidates(side: ChangeSet, other: ChangeSet): ObjectId[] {
  const folders = [...side.removedFolders].filter((folder) => other.covers(folder));
  const isInFolder = (path: string): boolean => folders.some((folder) => path.startsWith(`${folder}/`));
  const sources = [...side.files].filter(
    ([path, { newId }]) => !newId && (other.files.has(path) || isInFolder(path)),
  );
  if (sources.length === 0) return [];
  const targets = [...side.files].filter(([, { oldId }]) => !oldId);
  // A file that is added to a renamed folder moves with it, and may meet another there.
  const following = [...other.files].filter(([path]) => isInFolder(path));
  return [...sources, ...targets, ...following].flatMap(([, change]) => blobsOf(change));
}

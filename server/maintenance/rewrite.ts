// Replaces packs by new ones: the merging of small packs, and the steps that it shares with garbage collection.
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { holding, LOCKS, waitForLock } from '../backend/locks.ts';
import { unixTime } from '../backend/records.ts';
import { assemblePack } from '../fetch/assemble.ts';
import { objectsOfPacks } from '../fetch/reachability.ts';
import type { Selection } from '../fetch/select.ts';
import { streamPack } from '../fetch/tasks.ts';
import { cachedFiles, withPending } from '../odb/caches.ts';
import { hasAllLinks } from '../odb/link-check.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { NamedFile } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { ingestInWorker } from '../push/ingest/in-worker.ts';
import { ingestInMemory, INLINE_PACK_BYTES, type Ingested } from '../push/ingest/ingest.ts';
import { collected } from '../repository/commit-queue.ts';
import type { Draft } from '../repository/draft.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import type { MaintenanceContext } from './policy.ts';

const MAX_RETIRED_PACKS = 2;
/** Fewer packs than this are not worth merging. */
const MIN_PACKS_TO_MERGE = 16;

const THIN = { thin: true, offsetDeltas: true };

interface Rewrite {
  snapshot: Snapshot;
  /** What the new pack is to hold. */
  objects: Bitset;
  selfContained?: Selection['selfContained'];
  /** The packs that will precede it, and the positions in the snapshot of what they hold. */
  earlier: readonly PackRef[];
  inEarlier: Bitset;
  signal: AbortSignal;
}

/** Streams the objects as a pack whose deltas may have their bases among the earlier ones. */
export function thinPack(
  workers: Workers,
  { snapshot, objects, inEarlier, selfContained, signal }: Omit<Rewrite, 'earlier'>,
): AsyncIterable<Buffer> {
  const selection = { objects, selfContained, common: inEarlier, predecessors: new Map<number, number>() };
  return streamPack(workers, snapshot, { selection, options: THIN }, signal);
}

/** Stores objects again as one pack. It passes all the checks of a push. */
export function rewritePack(workers: Workers, rewrite: Rewrite): Promise<PackRef | undefined> {
  const { snapshot, earlier, signal } = rewrite;
  const storage = { ...snapshot.storage, files: cachedFiles(snapshot.storage) };
  const request = { objectFormat: snapshot.manifest.objectFormat, packs: earlier };
  return ingestInWorker(workers, storage, request, { input: thinPack(workers, rewrite), signal });
}

/** Like `rewritePack`, for objects that take `bytes` now. A small pack is quicker to write than a worker is to start. */
async function rewriteSmallPack(workers: Workers, rewrite: Rewrite, bytes: number): Promise<Ingested> {
  const { snapshot, signal } = rewrite;
  const inWorker = (): Promise<Ingested> =>
    rewritePack(workers, rewrite).then((pack) => ({ pack, pending: [] }));
  if (bytes > INLINE_PACK_BYTES) return inWorker();
  const earlier = await ObjectDatabase.open(snapshot.storage, snapshot.hash, rewrite.earlier);
  // Waiting for memory here would keep a small push from its turn on the event loop.
  const selection = {
    objects: rewrite.objects,
    common: rewrite.inEarlier,
    predecessors: new Map<number, number>(),
  };
  const input = assemblePack(await snapshot.objects(), selection, THIN, new TimeSlice(signal));
  return ingestInMemory({ repository: earlier, input, limits: undefined, signal }, inWorker);
}

interface Replacement {
  /** The index of the first of the snapshot's packs that is replaced. */
  start: number;
  packs: PackRef[];
  /** The new packs' files that are not stored yet. */
  pending?: NamedFile[];
  /** The new packs lack some objects of the old. */
  drops: boolean;
}

/** Packs that were pushed since `seen` stay after the new ones. Fails with CONFLICT if they need a dropped object. */
export async function replacePacks(repository: Repository, seen: Snapshot, swap: Replacement): Promise<void> {
  const { start, drops } = swap;
  const old = seen.manifest.packs;
  const { version } = old[old.length - 1];
  const fresh = [...old.slice(0, start), ...swap.packs.map((pack) => ({ ...pack, version }))];
  await repository.queue.commit(seen, async (draft) => {
    requireSamePacks(draft, old);
    // The positions of the later packs change, so their bitmaps no longer hold.
    const packs = [...fresh, ...draft.packs.slice(old.length).map((pack) => ({ ...pack, bitmaps: '' }))];
    const since = { firstPack: fresh.length, version: seen.manifest.version };
    if (drops && !(await isConnected(draft, packs, since)))
      throw collected('a push has meanwhile brought collected objects back into use; try again');
    draft.packs = packs;
    draft.pending.push(...(swap.pending ?? []));
    if (drops) draft.gcEpoch++;
    const retiring = { ...old[0], bitmaps: '', created: unixTime() };
    if (start === 0) draft.retired = [retiring, ...draft.retired].slice(0, MAX_RETIRED_PACKS);
  });
}

/** Fails with CONFLICT unless the draft's packs still start with `packs`. */
export function requireSamePacks(draft: Draft, packs: readonly PackRef[]): void {
  if (packs.some((pack, place) => draft.packs[place]?.index !== pack.index))
    throw collected('the repository was repacked meanwhile; try again');
}

/** Whether the packs from `firstPack` on, and the updates after `version`, find all that they need in `packs`. */
async function isConnected(
  draft: Draft,
  packs: PackRef[],
  since: { firstPack: number; version: number },
): Promise<boolean> {
  const { storage, hash } = draft.base;
  const updates = [...(await draft.base.refs()).logsSince(since.version), ...draft.logs];
  const tips = updates.flatMap(({ entry }) => (entry && entry.newId !== hash.zero ? entry.newId : []));
  const objects = await ObjectDatabase.open(withPending(storage, draft.pending), hash, packs);
  return hasAllLinks(objects, { firstPack: since.firstPack, tips }, new TimeSlice());
}

/**
 * Finds the run of newest packs in which none is twice as large as all later ones together, and returns its start if it
 * is long enough. Merging such runs keeps the number of packs logarithmic. The first `fixed` packs are never in it.
 */
export function mergeStart(packs: readonly Pick<PackRef, 'bytes'>[], fixed = 1): number | undefined {
  let start = packs.length - 1;
  for (let sum = packs.at(-1)?.bytes ?? 0; start > fixed && packs[start - 1].bytes < 2 * sum;)
    sum += packs[--start].bytes;
  return packs.length - start >= MIN_PACKS_TO_MERGE ? start : undefined;
}

/** Merges the newest packs if that is still due once the lock is free. */
export async function mergeSmallPacks({ meta, workers }: MaintenanceContext, job: Job): Promise<void> {
  const { repository, signal } = job;
  const id = await repository.id();
  const lock = await waitForLock({ meta, name: `merge/${id}`, signal });
  await holding(lock, async (signal) => {
    const rebuilding = Number((await meta.get(`${LOCKS}rebuild/${id}`))?.value.toString() ?? 0);
    const snapshot = await repository.snapshot();
    const { packs } = snapshot.manifest;
    const start = mergeStart(packs, Math.max(1, rebuilding));
    if (start === undefined) return;
    await repository.whilePinned(snapshot, async () => {
      const database = await snapshot.objects();
      const inEarlier = new Bitset();
      inEarlier.addRange(0, database.starts[start]);
      const objects = await objectsOfPacks(database, start, packs.length, new TimeSlice(signal));
      const earlier = packs.slice(0, start);
      const bytes = packs.slice(start).reduce((sum, pack) => sum + pack.bytes, 0);
      const rewrite = { snapshot, objects, earlier, inEarlier, signal };
      const { pack, pending } = await rewriteSmallPack(workers, rewrite, bytes);
      await replacePacks(repository, snapshot, { start, packs: pack ? [pack] : [], pending, drops: false });
    });
  });
}

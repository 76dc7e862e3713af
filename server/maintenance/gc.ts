import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { holding, tryLock, waitForLock, type Lock } from '../backend/locks.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { objectsOfPacks } from '../fetch/reachability.ts';
import { cachedFiles } from '../odb/caches.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { Job } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { buildCachedPack, isStale } from './cached-pack.ts';
import { WALK_JOB_BYTES, type MaintenanceContext } from './policy.ts';
import { markTask } from './retention.ts';
import { replacePacks, rewritePack } from './rewrite.ts';

const ATTEMPTS = 3;

/** When the cached pack is rebuilt. With any of these, it is rebuilt if it holds garbage. */
export type Repack = 'always' | 'if stale' | 'for garbage';

/**
 * Drops the objects that neither a ref nor the ref history reaches, and leaves at most two packs. Returns how
 * many it dropped, or undefined if another node is at this job already.
 */
export async function collectGarbage(
  context: MaintenanceContext,
  job: Job,
  repack: Repack,
): Promise<number | undefined> {
  const { repository } = job;
  for (let attempt = 1; ; attempt++) {
    const claim = await lockPacks(context.meta, job);
    if (!claim) return undefined;
    const { lock, snapshot } = claim;
    try {
      return await holding(lock, (signal) =>
        repository.whilePinned(snapshot, () => rebuild(context, { ...job, signal }, snapshot, repack)),
      );
    } catch (error) {
      if (attempt === ATTEMPTS || !hasCode(error, 'CONFLICT')) throw error;
    }
  }
}

/** The lock's note says how many packs it covers. Those that are pushed later can be merged meanwhile. */
export async function lockPacks(
  meta: MetadataStore,
  { repository, signal, progress }: Job,
): Promise<{ lock: Lock; snapshot: Snapshot } | undefined> {
  await repository.snapshot();
  const id = await repository.id();
  const claim = { meta, name: `rebuild/${id}`, signal };
  for (;;) {
    const claimed = await holding(await waitForLock({ meta, name: `merge/${id}`, signal }), async () => {
      const snapshot = await repository.snapshot();
      const lock = await tryLock({ ...claim, note: String(snapshot.manifest.packs.length) });
      return lock && { lock, snapshot };
    });
    if (claimed || !progress) return claimed;
    await progress('Waiting for the repack that is running\n');
    await (await waitForLock(claim)).release();
  }
}

async function rebuild(
  context: MaintenanceContext,
  job: Job,
  snapshot: Snapshot,
  when: Repack,
): Promise<number> {
  const { workers } = context;
  const { repository, signal, progress } = job;
  const { objectFormat, packs, tables } = snapshot.manifest;
  if (packs.length === 0) return 0;
  // Staleness is checked under the lock, because another node may just have repacked.
  const repack = when === 'always' || (when === 'if stale' && (await isStale(snapshot, context, signal)));
  const slice = new TimeSlice(signal);
  const objects = await snapshot.objects();
  const io = { files: cachedFiles(snapshot.storage), signal, bytes: WALK_JOB_BYTES };
  await progress?.('Finding what the refs and their history reach\n');
  const marks = await workers.run(markTask, { objectFormat, packs, from: { tables } }, io);
  const kept = Bitset.revive(marks.reached);
  const garbage = await objectsOfPacks(objects, 0, packs.length, slice);
  garbage.deleteAll(kept);
  const dropped = garbage.count();
  if (dropped === 0 && !repack) return 0;

  const start = repack || garbage.next(0) < objects.starts[1] ? 0 : 1;
  const cached = start === 0 ? await buildCachedPack(context, job, snapshot, kept) : undefined;
  const earlier = cached ? [cached.pack] : packs.slice(0, start);
  const inEarlier = cached?.objects ?? new Bitset();
  inEarlier.addRange(0, objects.starts[start]);
  kept.deleteAll(inEarlier);
  if (kept.count() > 0) await progress?.(`Packing the ${kept.count()} objects that the cached pack lacks\n`);
  const rest = await rewritePack(workers, { snapshot, objects: kept, earlier, inEarlier, signal });

  // The links of the new packs have been checked. If they also hold every root, no bug in marking can lose an object.
  const fresh = rest ? [...earlier, rest] : earlier;
  const result = await ObjectDatabase.open(snapshot.storage, snapshot.hash, fresh);
  for (const root of Bitset.revive(marks.roots)) {
    if (result.findRaw(objects.rawId(root), 0) === undefined)
      throw new DhtError(
        'internal-error',
        `the new packs lack ${objects.id(root)}, so the old ones were kept`,
      );
    if (slice.due) await slice.yield();
  }
  signal.throwIfAborted();
  await replacePacks(repository, snapshot, { start, packs: fresh.slice(start), drops: dropped > 0 });
  return dropped;
}

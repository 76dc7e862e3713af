import { Bitset } from '../../shared/bitset.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { contentOf } from '../fetch/whole-packs.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import { buildCachedPack, isStale } from './cached-pack.ts';
import type { Job } from './job.ts';
import { holding, tryLock, waitForLock, type Lock } from '../backend/locks.ts';
import { replacePacks, rewritePack } from './rewrite.ts';

const ATTEMPTS = 3;

/** When the cached pack is built anew, beside whenever it holds garbage. */
type Repack = 'always' | 'if stale' | 'for garbage';

/**
 * Drops the objects that neither a ref nor the ref history reaches, and returns how many, or undefined if it
 * gave way to another node. At most two packs remain.
 */
export async function collect(job: Job, repack: Repack): Promise<number | undefined> {
  const { repository } = job;
  for (let attempt = 1; ; attempt++) {
    const claim = await claimPacks(job);
    if (!claim) return undefined;
    const { lock, snapshot } = claim;
    try {
      return await holding(lock, (signal) =>
        repository.services.pins.during(repository, snapshot, () =>
          rebuild({ ...job, signal }, snapshot, repack),
        ),
      );
    } catch (error) {
      if (attempt === ATTEMPTS || !hasCode(error, 'CONFLICT')) throw error;
    }
  }
}

/** The lock's note says how many packs it covers. Those that are pushed later can be merged meanwhile. */
async function claimPacks({
  repository,
  signal,
  progress,
}: Job): Promise<{ lock: Lock; snapshot: Snapshot } | undefined> {
  await repository.snapshot();
  const id = await repository.id();
  const { meta } = repository.services;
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

async function rebuild(job: Job, snapshot: Snapshot, when: Repack): Promise<number> {
  const { repository, signal, progress } = job;
  const { objectFormat, packs, tables } = snapshot.manifest;
  if (packs.length === 0) return 0;
  // Asked under the lock, since another node may just have repacked.
  const repack = when === 'always' || (when === 'if stale' && (await isStale(snapshot, signal)));
  const pace = new TimeSlice(signal);
  const objects = await snapshot.objects();
  const io = { blobs: snapshot.storage.blobs, signal };
  await progress?.('Finding what the refs and their history reach\n');
  const marks = await repository.services.workers.run('mark', { objectFormat, packs, tables }, io);
  const kept = Bitset.revive(marks.reached);
  const garbage = await contentOf(objects, 0, packs.length, pace);
  garbage.deleteAll(kept);
  const dropped = garbage.count();
  if (dropped === 0 && !repack) return 0;

  const start = repack || garbage.next(0) < objects.starts[1] ? 0 : 1;
  const first = start === 0 ? await buildCachedPack(job, snapshot, kept) : packs[0];
  const earlier = first ? [first] : [];
  const inEarlier = new Bitset(objects.size);
  const cached = await ObjectDatabase.open(snapshot.storage, snapshot.hash, earlier);
  for (let position = 0; position < cached.size; position++) {
    inEarlier.add(objects.locate(cached.rawId(position), 0));
    if (position % 1024 === 0 && pace.due) await pace.yield();
  }
  kept.deleteAll(inEarlier);
  if (kept.count() > 0) await progress?.(`Packing the ${kept.count()} objects that the cached pack lacks\n`);
  const rest = await rewritePack(repository, { snapshot, objects: kept, earlier, inEarlier, signal });

  // The new packs have proved their own links, so with this no fault in the marking can lose an object.
  const fresh = rest ? [...earlier, rest] : earlier;
  const result = await ObjectDatabase.open(snapshot.storage, snapshot.hash, fresh);
  for (const root of Bitset.revive(marks.roots)) {
    if (result.findRaw(objects.rawId(root), 0) === undefined)
      throw new DhtError('internal-error', `the new packs lack ${objects.id(root)}, so the old ones stay`);
    if (pace.due) await pace.yield();
  }
  signal.throwIfAborted();
  await replacePacks(repository, snapshot, { start, packs: fresh.slice(start), drops: dropped > 0 });
  return dropped;
}

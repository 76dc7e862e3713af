import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { holding, LOCKS, waitForLock } from '../backend/locks.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { objectsOfPacks } from '../fetch/whole-packs.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { Job } from '../repository/repository.ts';
import type { Workers } from '../worker/workers.ts';
import { replacePacks, rewriteSmallPack } from './rewrite.ts';

/** Fewer packs than this are not worth merging. */
const MIN_PACKS_TO_MERGE = 16;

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
export async function mergeSmallPacks(
  meta: MetadataStore,
  workers: Workers,
  { repository, signal }: Job,
): Promise<void> {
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

import { Bitset } from '../../shared/bitset.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { contentOf } from '../fetch/whole-packs.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { Job } from './job.ts';
import { holding, LOCKS, waitForLock } from '../backend/locks.ts';
import { replacePacks, rewriteSmallPack } from './rewrite.ts';

/** Fewer packs than this are not worth merging. */
const MERGED_AT_ONCE = 16;

/**
 * Where the run of newest packs starts in which none is twice the size of all that follow it, if it is
 * long enough. Merging such runs keeps the number of packs logarithmic. The first `fixed` are left alone.
 */
export function mergeStart(packs: readonly Pick<PackRef, 'bytes'>[], fixed = 1): number | undefined {
  let start = packs.length - 1;
  for (let sum = packs.at(-1)?.bytes ?? 0; start > fixed && packs[start - 1].bytes < 2 * sum;)
    sum += packs[--start].bytes;
  return packs.length - start >= MERGED_AT_ONCE ? start : undefined;
}

/** Merges the newest packs if that is still due when its turn comes. */
export async function mergeSmallPacks({ repository, signal }: Job): Promise<void> {
  const { meta, pins } = repository.services;
  const id = await repository.id();
  const lock = await waitForLock({ meta, name: `merge/${id}`, signal });
  await holding(lock, async (signal) => {
    const rebuilding = Number((await meta.get(`${LOCKS}rebuild/${id}`))?.value.toString() ?? 0);
    const snapshot = await repository.snapshot();
    const { packs } = snapshot.manifest;
    const start = mergeStart(packs, Math.max(1, rebuilding));
    if (start === undefined) return;
    await pins.during(repository, snapshot, async () => {
      const database = await snapshot.objects();
      const inEarlier = new Bitset();
      inEarlier.addRange(0, database.starts[start]);
      const objects = await contentOf(database, start, packs.length, new TimeSlice(signal));
      const earlier = packs.slice(0, start);
      const bytes = packs.slice(start).reduce((sum, pack) => sum + pack.bytes, 0);
      const job = { snapshot, objects, earlier, inEarlier, signal };
      const { pack, pending } = await rewriteSmallPack(repository, job, bytes);
      await replacePacks(repository, snapshot, { start, packs: pack ? [pack] : [], pending, drops: false });
    });
  });
}

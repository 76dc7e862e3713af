// The trees and files of the default branch's newest commit, which every shallow clone gets. Such a clone copies stored
// entries only if their delta bases are among those objects too. Otherwise each has to be built and deflated again.
import { Bitset } from '../../shared/bitset.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { markCommits } from '../../shared/graph/tree-walk.ts';
import { MAX_ENTRY_HEADER_BYTES } from '../../shared/pack/entry.ts';
import { knownCommits } from '../fetch/reachability.ts';
import { cachedFiles, type Storage } from '../odb/caches.ts';
import { openObjects, type PackSet, type Snapshot } from '../repository/snapshot.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import type { Workers } from '../worker/workers.ts';
import { MIN_OBJECTS, WALK_JOB_BYTES } from './policy.ts';

/** A checkout is badly stored if more than this share of its objects are deltas on others. */
const MAX_DEPENDENT_SHARE = 0.25;

export const checkoutTask = defineTask(
  'checkout',
  async (task: PackSet & { tip: ObjectId }, { storage, slice }: TaskContext<Storage>) => {
    const objects = await openObjects(storage, task);
    const checkout = new Bitset();
    await markCommits(objects, await knownCommits(objects, [task.tip]), checkout, slice);
    let dependent = 0;
    for (const position of checkout) {
      const { base } = await objects.reader.entry(position, MAX_ENTRY_HEADER_BYTES);
      if (base !== undefined && !checkout.has(base)) dependent++;
      if (slice.due) await slice.yield();
    }
    return { checkout, dependent };
  },
);

export async function findCheckout(
  workers: Workers,
  { storage, manifest: { objectFormat, packs } }: Snapshot,
  tip: ObjectId,
  signal: AbortSignal,
): Promise<{ objects: Bitset; isBadlyStored: boolean }> {
  const io = { files: cachedFiles(storage), signal, bytes: WALK_JOB_BYTES };
  const { checkout, dependent } = await workers.run(checkoutTask, { objectFormat, packs, tip }, io);
  const objects = Bitset.revive(checkout);
  return {
    objects,
    isBadlyStored: dependent > Math.max(MIN_OBJECTS / 10, objects.count() * MAX_DEPENDENT_SHARE),
  };
}

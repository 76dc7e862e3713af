// Keeps a repository's indexes up to date without rewriting its packs: it converts those of format 1, and adds bitmaps.
import { hashAlgorithm } from '../../shared/git/object.ts';
import { holding } from '../backend/locks.ts';
import { PAGED_FORMAT } from '../backend/records.ts';
import { MIB } from '../limits.ts';
import type { Storage } from '../odb/caches.ts';
import { writeIndex } from '../odb/index-writer.ts';
import { objectsIn } from '../odb/object-database.ts';
import { oldIndexContent } from '../odb/old-index.ts';
import { decodeIndex } from '../odb/pack-index.ts';
import { PageWriter } from '../odb/page-writer.ts';
import { namedFile } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { Job } from '../repository/repository.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import { buildBitmaps } from './bitmaps.ts';
import { clonedTips } from './cached-pack.ts';
import { lockPacks } from './gc.ts';
import { MIN_OBJECTS, type MaintenanceContext } from './policy.ts';
import { requireSamePacks } from './rewrite.ts';

/** A smaller index of format 1 is cheap to read as it is, and waits for the next round. */
const URGENT_OBJECTS = 10_000;
/** What converting an index takes for each object. */
const CONVERSION_BYTES = 100;

export const upgradeIndexTask = defineTask(
  'upgradeIndex',
  async (
    task: { objectFormat: string; index: string },
    { storage: { files }, slice }: TaskContext<Storage>,
  ) => {
    const hash = hashAlgorithm(task.objectFormat);
    const record = decodeIndex(await files.get(task.index));
    // A node of the first release drops the note of an index's format when it writes a manifest.
    if (record.format === PAGED_FORMAT) return task.index;
    const out = new PageWriter((file) => files.put(file));
    const file = namedFile('index', await writeIndex(oldIndexContent(record, hash), hash, out, slice));
    await files.put(file);
    return file.name;
  },
);

const isOld = ({ indexFormat }: PackRef): boolean => indexFormat < PAGED_FORMAT;

/** Whether a pack has an index of format 1 that is too large to decode for each request. */
export function hasLargeOldIndex(packs: readonly PackRef[]): boolean {
  return packs.some((pack) => isOld(pack) && pack.objects >= URGENT_OBJECTS);
}

/**
 * The place of the next pack that is to get bitmaps, or -1. Each pack with enough objects gets its own, because a merge
 * of the smaller ones after it drops theirs.
 */
function nextForBitmaps(packs: readonly PackRef[]): number {
  const start = packs.findLastIndex(({ bitmaps }) => bitmaps) + 1;
  const large = packs.findIndex(({ objects }, place) => place >= start && objects >= MIN_OBJECTS);
  return large < 0 && objectsIn(packs.slice(start)) >= MIN_OBJECTS ? packs.length - 1 : large;
}

/** Does what is due, and resolves to whether that has replaced stored files. It does nothing during a repack. */
export async function updateIndexes({ meta, workers }: MaintenanceContext, job: Job): Promise<boolean> {
  const { repository } = job;
  const seen = (await repository.snapshot()).manifest.packs;
  const claim = seen.some(isOld) || nextForBitmaps(seen) >= 0 ? await lockPacks(meta, job) : undefined;
  if (!claim) return false;
  const { lock, snapshot } = claim;
  const { objectFormat, packs: old } = snapshot.manifest;

  async function update(signal: AbortSignal): Promise<boolean> {
    const packs = [...old];
    for (const [place, pack] of old.entries()) {
      if (!isOld(pack)) continue;
      const io = { files: repository.storage.files, signal, bytes: MIB + pack.objects * CONVERSION_BYTES };
      const index = await workers.run(upgradeIndexTask, { objectFormat, index: pack.index }, io);
      // Bitmaps of format 1 are read whole too, so new ones are built below.
      packs[place] = {
        ...pack,
        index,
        indexFormat: PAGED_FORMAT,
        bitmaps: index === pack.index ? pack.bitmaps : '',
      };
    }
    if (old.some(isOld)) await commit(old, packs);
    const tips = (await clonedTips(snapshot)).map(({ id }) => id);
    for (let place = nextForBitmaps(packs); place >= 0; place = nextForBitmaps(packs)) {
      packs[place] = {
        ...packs[place],
        bitmaps: await buildBitmaps(workers, snapshot, { packs, place, tips }, signal),
      };
      await commit(packs, packs);
    }
    return old.some(isOld);
  }

  async function commit(before: readonly PackRef[], after: readonly PackRef[]): Promise<void> {
    await repository.queue.commit(snapshot, (draft) => {
      requireSamePacks(draft, before);
      draft.packs = [...after, ...draft.packs.slice(before.length)];
    });
  }

  return holding(lock, (signal) => repository.whilePinned(snapshot, () => update(signal)));
}

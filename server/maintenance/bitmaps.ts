// Builds the reachability bitmaps of a repository's newest packs, without rewriting any pack.
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { piecesOf } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { addReachable } from '../../shared/graph/bitmap.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { encodeEwah } from '../../shared/pack/ewah.ts';
import { encodeRecord, PAGED_FORMAT, stored } from '../backend/records.ts';
import { knownCommits } from '../fetch/reachability.ts';
import { BitmapList, RepositoryBitmaps } from '../odb/bitmaps.ts';
import { cachedFiles, type Storage } from '../odb/caches.ts';
import { objectsWithBitmaps, type ObjectDatabase } from '../odb/object-database.ts';
import { PageWriter } from '../odb/page-writer.ts';
import { namedFile } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { openObjects, type PackSet, type Snapshot } from '../repository/snapshot.ts';
import { fileSpool, type Spool } from '../worker/spool.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import type { Workers } from '../worker/workers.ts';
import { WALK_JOB_BYTES } from './policy.ts';

/** Along a branch, the distance between two commits with bitmaps is this share of their distance from its tip. */
const SPACING_SHARE = 1 / 8;
/** Reading a bitmap takes longer in a larger repository, so for this many objects they are one more commit apart. */
const OBJECTS_PER_SPACING = 100_000;
/** Besides the default branch, this many of the newest branches and tags get a bitmap. */
const MAX_TIPS = 32;
/** A reader decodes at most this many bitmaps to get one. */
const MAX_XOR_CHAIN = 8;

/** Builds bitmaps for the pack at `place`, which like all later ones has none, and returns the name of their stored file. */
export function buildBitmaps(
  workers: Workers,
  { storage, manifest: { objectFormat } }: Snapshot,
  task: { packs: readonly PackRef[]; place: number; tips: ObjectId[] },
  signal: AbortSignal,
): Promise<string> {
  return workers.run(
    bitmapsTask,
    { objectFormat, ...task },
    { files: cachedFiles(storage), signal, bytes: WALK_JOB_BYTES },
  );
}

/** It chooses commits that are newer than the packs with bitmaps. The first of `tips` is the default branch. */
export const bitmapsTask = defineTask(
  'bitmaps',
  async (
    task: PackSet & { place: number; tips: ObjectId[] },
    { storage, scratch, slice }: TaskContext<Storage>,
  ) => {
    const objects = await openObjects(storage, task);
    const range = { start: objectsWithBitmaps(task.packs), end: objects.starts[task.place + 1] };
    const commits = chooseCommits(objects, await knownCommits(objects, task.tips), range);
    const encoded = fileSpool(scratch);
    try {
      const list = await computeBitmaps(objects, { commits, size: range.end }, encoded, slice);
      const out = new PageWriter((file) => storage.files.put(file));
      for (const piece of piecesOf(encoded)) {
        out.addBytes(piece);
        await out.flush();
      }
      const record = { bitmaps: list.entries, pages: await out.finish() };
      const file = namedFile('bitmaps', encodeRecord(stored.Bitmaps, record, PAGED_FORMAT));
      await storage.files.put(file);
      return file.name;
    } finally {
      encoded.close();
    }
  },
);

/** Chooses among the commits from the position `start` up to `end`, and returns the oldest first. */
function chooseCommits(
  objects: ObjectDatabase,
  tips: Position[],
  { start, end }: Record<'start' | 'end', Position>,
): Position[] {
  const newestFirst = (a: Position, b: Position): number => objects.generation(b) - objects.generation(a);
  const candidates = tips.filter((tip) => tip >= start && tip < end);
  const chosen = new Set(candidates.toSorted(newestFirst).slice(0, MAX_TIPS));
  // Clients have commits of the default branch, and each of its first parents reaches all that was merged before.
  let commit = tips.at(0);
  while (commit !== undefined && commit >= end) commit = objects.parents(commit).at(0);
  for (let distance = 0, next = 0; commit !== undefined && commit >= start; distance++) {
    if (distance >= next) {
      chosen.add(commit);
      next += Math.max(1, objects.size / OBJECTS_PER_SPACING, distance * SPACING_SHARE);
    }
    commit = objects.parents(commit).at(0);
  }
  return [...chosen].sort(newestFirst).reverse();
}

/** Each commit's walk ends at the bitmaps that were made before it. The bitmaps are appended to `encoded`. */
async function computeBitmaps(
  objects: ObjectDatabase,
  { commits, size }: { commits: Position[]; size: number },
  encoded: Spool,
  slice: TimeSlice,
): Promise<BitmapList> {
  const list = new BitmapList({ bytes: (start, count) => encoded.subarray(4 * start, 4 * (start + count)) });
  const bitmaps = new RepositoryBitmaps([...(objects.bitmaps?.lists ?? []), list], objects.size);
  let previous = new Bitset();
  let chain = 0;
  for (const commit of commits) {
    const reached = new Bitset();
    await addReachable(objects, bitmaps, { tips: [commit], reached }, slice);
    const [whole, difference] = [encodeEwah(reached, size), encodeEwah(reached, size, previous)];
    chain = chain + 1 < MAX_XOR_CHAIN && difference.length < whole.length ? chain + 1 : 0;
    const ewah = chain > 0 ? difference : whole;
    encoded.append(ewah);
    list.add(commit, chain > 0 ? 1 : 0, ewah.length / 4);
    previous = reached;
    await slice.yield();
  }
  return list;
}

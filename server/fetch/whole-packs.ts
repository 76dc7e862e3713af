import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';

/** Every commit that `tips` reach. */
export async function allCommits(
  objects: ObjectDatabase,
  tips: readonly Position[],
  pace: TimeSlice,
): Promise<Bitset> {
  const reached = new Bitset();
  const pending = tips.filter((tip) => reached.add(tip));
  for (let steps = 1; pending.length > 0; steps++) {
    for (const parent of objects.parents(pending.pop()!)) if (reached.add(parent)) pending.push(parent);
    if (steps % 1024 === 0 && pace.due) await pace.yield();
  }
  return reached;
}

/** Counts the oldest packs that hold only wanted objects, which is so if all of a pack's tips are wanted. */
export function countWholePacks(objects: ObjectDatabase, isWanted: (tip: Position) => boolean): number {
  const partial = objects.packs.findIndex(({ index }, pack) =>
    index.tips.some((tip) => !isWanted(objects.follow(pack, tip))),
  );
  return partial < 0 ? objects.packs.length : partial;
}

/** The objects that the packs from `start` up to `end` add to those before them. */
export async function objectsOfPacks(
  objects: ObjectDatabase,
  start: number,
  end: number,
  pace: TimeSlice,
): Promise<Bitset> {
  const content = new Bitset(objects.size);
  content.addRange(objects.starts[start], objects.starts[end]);
  for (let pack = Math.max(start, 1); pack < end; pack++) {
    for (let ordinal = 0; ordinal < objects.packs[pack].index.objects; ordinal++) {
      const position = objects.starts[pack] + ordinal;
      if (objects.follow(pack, ordinal) !== position) content.delete(position);
      if (ordinal % 1024 === 0 && pace.due) await pace.yield();
    }
  }
  return content;
}

// Answers which commits and whole packs a client's wants and haves reach.
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { COMMIT, type ObjectId } from '../../shared/git/object.ts';
import { commitRange } from '../../shared/graph/commit-range.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';

/** The commits that `ids` name or, through tags, lead to. Ids that the repository lacks are ignored. */
export async function knownCommits(objects: ObjectDatabase, ids: readonly ObjectId[]): Promise<Position[]> {
  const commits = new Set<Position>();
  for (const id of ids) {
    const position = objects.find(id);
    const target = position === undefined ? undefined : (await objects.peel(position)).target;
    if (target !== undefined && objects.type(target) === COMMIT) commits.add(target);
  }
  return [...commits];
}

/** Whether each want leads to common history, which is when Git's own server stops asking for haves. */
export async function isReady(
  objects: ObjectDatabase,
  ids: { wants: readonly ObjectId[]; haves: readonly ObjectId[] },
  slice: TimeSlice,
): Promise<boolean> {
  const haves = await knownCommits(objects, ids.haves);
  if (haves.length === 0) return false;
  const wants = await knownCommits(objects, ids.wants);
  const unrelated = new Bitset();
  const { commits } = await commitRange(objects, wants, haves, slice);
  for (const commit of commits.reverse()) {
    if (objects.parents(commit).every((parent) => unrelated.has(parent))) unrelated.add(commit);
  }
  return !wants.some((want) => unrelated.has(want));
}

/** Whether the wants are commits from which every path meets a have within `maxCommits` commits in all. */
export function isJustAhead(
  objects: ObjectDatabase,
  { wants, haves }: { wants: readonly Position[]; haves: readonly Position[] },
  maxCommits: number,
): boolean {
  const ahead = new Set(wants);
  for (const commit of ahead) {
    if (ahead.size > maxCommits || objects.type(commit) !== COMMIT) return false;
    const parents = objects.parents(commit);
    if (parents.length === 0) return false;
    for (const parent of parents) if (!haves.includes(parent)) ahead.add(parent);
  }
  return true;
}

/** Every commit that `tips` reach. */
export async function allCommits(
  objects: ObjectDatabase,
  tips: readonly Position[],
  slice: TimeSlice,
): Promise<Bitset> {
  const reached = new Bitset();
  const pending = tips.filter((tip) => reached.add(tip));
  for (let steps = 1; pending.length > 0; steps++) {
    for (const parent of objects.parents(pending.pop()!)) if (reached.add(parent)) pending.push(parent);
    if (steps % 1024 === 0 && slice.due) await slice.yield();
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
  slice: TimeSlice,
): Promise<Bitset> {
  const content = new Bitset();
  content.addRange(objects.starts[start], objects.starts[end]);
  for (let pack = Math.max(start, 1); pack < end; pack++) {
    for (let ordinal = 0; ordinal < objects.packs[pack].index.objects; ordinal++) {
      const position = objects.starts[pack] + ordinal;
      if (objects.follow(pack, ordinal) !== position) content.delete(position);
      if (ordinal % 1024 === 0 && slice.due) await slice.yield();
    }
  }
  return content;
}

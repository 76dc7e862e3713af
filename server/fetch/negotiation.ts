import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { COMMIT } from '../../shared/git/object.ts';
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
  pace: TimeSlice,
): Promise<boolean> {
  const haves = await knownCommits(objects, ids.haves);
  if (haves.length === 0) return false;
  const wants = await knownCommits(objects, ids.wants);
  const unrelated = new Bitset();
  for (const commit of (await commitRange(objects, wants, haves, pace)).commits.reverse()) {
    if (objects.parents(commit).every((parent) => unrelated.has(parent))) unrelated.add(commit);
  }
  return !wants.some((want) => unrelated.has(want));
}

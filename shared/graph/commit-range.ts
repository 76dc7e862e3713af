import type { TimeSlice } from '../async/time-slice.ts';
import { Bitset } from '../bitset.ts';
import { CommitQueue } from './commit-queue.ts';
import type { CommitGraph, Position } from './object-graph.ts';

export interface CommitRange {
  /** Exactly the commits that the wants reach and the haves do not, children before parents. */
  commits: Position[];
  /** The parents of `commits` that the haves reach, newest first. */
  frontier: Position[];
  visited: number;
}

export async function commitRange(
  graph: CommitGraph,
  wants: Iterable<Position>,
  haves: Iterable<Position>,
  pace: TimeSlice,
): Promise<CommitRange> {
  const queue = new CommitQueue(graph);
  const common = new Bitset();
  // Queued commits that are not known to be common. The walk ends when there are none.
  let undecided = 0;
  const addWanted = (commit: Position): void => {
    if (queue.push(commit)) undecided++;
  };
  const addCommon = (commit: Position): void => {
    if (common.add(commit) && !queue.push(commit)) undecided--;
  };
  for (const have of haves) addCommon(have);
  for (const want of wants) addWanted(want);

  const commits: Position[] = [];
  let visited = 0;
  while (undecided > 0) {
    const commit = queue.pop()!;
    if (common.has(commit)) {
      graph.parents(commit).forEach(addCommon);
    } else {
      undecided--;
      commits.push(commit);
      graph.parents(commit).forEach(addWanted);
    }
    if (++visited % 256 === 0 && pace.due) await pace.yield();
  }

  const frontier = new Set<Position>();
  if (common.next(0) >= 0) {
    for (const commit of commits) {
      for (const parent of graph.parents(commit)) if (common.has(parent)) frontier.add(parent);
    }
  }
  return {
    commits,
    frontier: [...frontier].sort((a, b) => graph.generation(b) - graph.generation(a)),
    visited,
  };
}

/** Whether `tips` reach every one of `commits`. A commit reaches itself. */
export async function reachesAll(
  graph: CommitGraph,
  tips: Iterable<Position>,
  commits: Iterable<Position>,
  pace: TimeSlice,
): Promise<boolean> {
  const sought = new Set(commits);
  const pending = [...tips];
  for (const tip of pending) sought.delete(tip);
  let floor = Infinity;
  for (const commit of sought) floor = Math.min(floor, graph.generation(commit));
  const seen = new Bitset();
  for (let steps = 1; sought.size > 0 && pending.length > 0; steps++) {
    const commit = pending.pop()!;
    sought.delete(commit);
    if (seen.add(commit) && graph.generation(commit) > floor) pending.push(...graph.parents(commit));
    if (steps % 256 === 0 && pace.due) await pace.yield();
  }
  return sought.size === 0;
}

import TinyQueue from 'tinyqueue';
import type { TimeSlice } from '../async/time-slice.ts';
import { Bitset } from '../bitset.ts';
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
  slice: TimeSlice,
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
    if (++visited % 256 === 0 && slice.due) await slice.yield();
  }

  const frontier = new Set<Position>();
  if (common.next(0) >= 0) {
    for (const commit of commits) {
      for (const parent of graph.parents(commit)) if (common.has(parent)) frontier.add(parent);
    }
  }
  const newestFirst = [...frontier].sort((a, b) => graph.generation(b) - graph.generation(a));
  return { commits, frontier: newestFirst, visited };
}

/** Whether `tips` reach every one of `commits`. A commit reaches itself. */
export async function reachesAll(
  graph: CommitGraph,
  tips: Iterable<Position>,
  commits: Iterable<Position>,
  slice: TimeSlice,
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
    if (steps % 256 === 0 && slice.due) await slice.yield();
  }
  return sought.size === 0;
}

type Queued = { commit: Position; generation: number };

/** Hands out commits by falling generation, so each comes after all of its descendants, and only once. */
export class CommitQueue {
  private readonly seen = new Bitset();
  private readonly heap = new TinyQueue<Queued>([], (a, b) => b.generation - a.generation);

  constructor(private readonly graph: CommitGraph) {}

  /** Returns false if the commit has been queued before. */
  push(commit: Position): boolean {
    if (!this.seen.add(commit)) return false;
    this.heap.push({ commit, generation: this.graph.generation(commit) });
    return true;
  }

  pop(): Position | undefined {
    return this.heap.pop()?.commit;
  }
}

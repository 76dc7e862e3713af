import type { TimeSlice } from '../async/time-slice.ts';
import { Bitset } from '../bitset.ts';
import { DhtError } from '../errors.ts';
import { CommitQueue, commitRange } from './commit-range.ts';
import type { CommitGraph, Position } from './object-graph.ts';

const NEWEST_EDGES = 8;
const MAX_EDGE_STEPS = 10_000;

/** Where a shallow history ends. */
export interface Boundary {
  /** Commits that are kept without their parents. */
  shallow: Position[];
  /** Commits that are kept with all their parents. */
  interior: Bitset;
}

/** Keeps the commits that are fewer than `depth` steps from a tip. */
export async function boundaryAtDepth(
  graph: CommitGraph,
  tips: readonly Position[],
  depth: number,
  slice: TimeSlice,
): Promise<Boundary> {
  const seen = new Bitset();
  const interior = new Bitset();
  let level = tips.filter((tip) => seen.add(tip));
  for (let steps = 1; steps < depth && level.length > 0; steps++) {
    for (const commit of level) interior.add(commit);
    level = level.flatMap((commit) => graph.parents(commit).filter((parent) => seen.add(parent)));
    if (slice.due) await slice.yield();
  }
  return { shallow: level, interior };
}

/**
 * The boundary after `git fetch --deepen=steps`. As in Git's `get_shallow_commits`, the new depth is that of the
 * client's shallow commit that is nearest to the tips, plus `steps`. Counting from each shallow commit instead
 * would cut off history that the client already has by way of a merge. If the tips reach no shallow commit,
 * nothing changes.
 */
export async function deepenedBoundary(
  graph: CommitGraph,
  tips: readonly Position[],
  { shallow, steps }: { shallow: ReadonlySet<Position>; steps: number },
  slice: TimeSlice,
): Promise<Boundary> {
  const seen = new Bitset();
  let level = shallow.size > 0 ? tips.filter((tip) => seen.add(tip)) : [];
  for (let depth = 1; level.length > 0; depth++) {
    if (level.some((commit) => shallow.has(commit)))
      return boundaryAtDepth(graph, tips, depth + steps, slice);
    level = level.flatMap((commit) => graph.parents(commit).filter((parent) => seen.add(parent)));
    if (slice.due) await slice.yield();
  }
  return { shallow: [], interior: new Bitset() };
}

/** Keeps what the tips reach without passing a commit that `excluded` reaches or `isTooOld` rejects. */
export async function boundaryByRange(
  graph: CommitGraph,
  tips: readonly Position[],
  limits: { excluded: readonly Position[]; isTooOld: (commit: Position) => boolean },
  slice: TimeSlice,
): Promise<Boundary> {
  const allowed = new Bitset();
  const { commits } = await commitRange(graph, tips, limits.excluded, slice);
  for (const commit of commits) if (!limits.isTooOld(commit)) allowed.add(commit);
  const seen = new Bitset();
  const pending = tips.filter((tip) => allowed.has(tip) && seen.add(tip));
  const advice = 'give an earlier date or another ref';
  if (pending.length === 0)
    throw new DhtError('no-commits', 'no commit is within the shallow limits', { advice });
  const boundary: Boundary = { shallow: [], interior: new Bitset() };
  for (let commit = pending.pop(); commit !== undefined; commit = pending.pop()) {
    const parents = graph.parents(commit);
    if (parents.every((parent) => allowed.has(parent))) boundary.interior.add(commit);
    else boundary.shallow.push(commit);
    pending.push(...parents.filter((parent) => allowed.has(parent) && seen.add(parent)));
  }
  return boundary;
}

/**
 * The haves to compare with when the `sent` commits end at a shallow boundary. No have is a parent of those, but the
 * trees of the haves are still common. Reading all of them could take long, so these are the ones nearest to the
 * cut on either side of it, and the newest, which helps after a rebase.
 */
export function shallowEdges(
  graph: CommitGraph,
  sent: readonly Position[],
  boundary: ReadonlySet<Position>,
  haves: readonly Position[],
): Position[] {
  const [isSent, isHave] = [new Set(sent), new Set(haves)];
  const edges = haves.filter(
    (have) => boundary.has(have) && graph.parents(have).some((parent) => isSent.has(parent)),
  );
  const queue = new CommitQueue(graph);
  for (const commit of haves.length > 0 ? sent : []) if (boundary.has(commit)) queue.push(commit);
  for (
    let steps = 0, commit = queue.pop();
    commit !== undefined && steps < sent.length + MAX_EDGE_STEPS;
    commit = queue.pop(), steps++
  ) {
    if (isHave.has(commit)) edges.push(commit);
    else for (const parent of graph.parents(commit)) queue.push(parent);
  }
  return [
    ...edges,
    ...haves.toSorted((a, b) => graph.generation(b) - graph.generation(a)).slice(0, NEWEST_EDGES),
  ];
}

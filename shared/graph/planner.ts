import type { TimeSlice } from '../async/time-slice.ts';
import { bitmap } from './bitmap.ts';
import { commitRange, type CommitRange } from './commit-range.ts';
import { frontier } from './frontier.ts';
import { cutAt, type ObjectGraph, type Position } from './object-graph.ts';
import { sparse } from './sparse.ts';
import type { Difference, Question, Strategy, TreeShape } from './strategy.ts';
import { probeTreeShape } from './tree-shape.ts';

/** The bitmap strategy comes last, because its estimate needs a walk, which stops at the best cost so far. */
export const STRATEGIES: readonly Strategy[] = [frontier, sparse, bitmap];

/** Across a shallow boundary the haves are not on the frontier, but their trees are still common. */
const MAX_SHALLOW_EDGES = 8;

export interface Plan {
  strategy: Strategy;
  /** Why this strategy was chosen, in words for `git dht explain`. */
  reason: string;
  /** The estimated cost of each candidate strategy, in tree reads. */
  estimates: Record<string, number>;
  question: Question;
  /** Trees read to make the plan. */
  treesVisited: number;
}

export interface DifferenceRequest {
  wants: readonly Position[];
  haves: readonly Position[];
  /** Commits whose parents are to be ignored. */
  boundary?: ReadonlySet<Position>;
  /** The strategies to choose from, which are all three by default. */
  strategies?: readonly Strategy[];
}

/** Finds the commit range and picks the strategy with the lowest estimated cost. */
export async function planDifference(
  graph: ObjectGraph,
  request: DifferenceRequest,
  pace: TimeSlice,
): Promise<Plan> {
  const { wants, haves, boundary = new Set<Position>(), strategies = STRATEGIES } = request;
  const range = await commitRange(cutAt(graph, boundary), wants, haves, pace);
  const shallow = boundary.size > 0;
  if (range.commits.some((commit) => boundary.has(commit))) {
    range.frontier = [...new Set([...range.frontier, ...haves.slice(0, MAX_SHALLOW_EDGES)])];
  }
  const question: Question = { graph, wants, haves, range, shallow, pace };
  const shape =
    range.commits.length > 0
      ? await probeTreeShape(graph, graph.rootTree(range.commits[0]))
      : { trees: 0, counted: true, depth: 1, treesVisited: 0 };

  const estimates: Record<string, number> = {};
  let best = { strategy: strategies[0], cost: Infinity };
  for (const strategy of strategies) {
    const cost = strategy.estimate(question, shape, best.cost);
    if (cost < Infinity) estimates[strategy.name] = Math.round(cost);
    if (cost < best.cost) best = { strategy, cost };
  }
  const { strategy } = best;
  const bitmapsStale =
    graph.bitmaps !== undefined && !shallow && strategies.includes(bitmap) && strategy !== bitmap;
  const reason = explain(strategy, range, shape) + (bitmapsStale ? '; no bitmap is near enough to help' : '');
  return { strategy, reason, estimates, question, treesVisited: shape.treesVisited };
}

/** Runs a plan. The counts include what planning visited. */
export async function runPlan({ strategy, question, treesVisited }: Plan): Promise<Difference> {
  const difference = await strategy.run(question);
  difference.commitsVisited += question.range.visited;
  difference.treesVisited += treesVisited;
  return difference;
}

function explain(
  strategy: Strategy,
  { commits, frontier }: CommitRange,
  { trees, counted }: TreeShape,
): string {
  if (commits.length === 0) return 'no commit is new';
  const range = commits.length === 1 ? '1 new commit' : `${commits.length} new commits`;
  const tree = trees === 1 ? 'a single directory' : `${counted ? '' : 'about '}${trees} directories`;
  if (strategy === bitmap) return `${range}, and bitmaps cover nearly all of the history involved`;
  if (strategy === sparse) return `${range} in a tree of ${tree}, so only the changed paths are read`;
  if (frontier.length === 0) return `${range} and no common history to compare with`;
  return `${range} in a tree of ${tree}, which is cheap to read whole`;
}

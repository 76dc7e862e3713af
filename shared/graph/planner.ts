import type { TimeSlice } from '../async/time-slice.ts';
import { TreeCursor } from '../git/tree.ts';
import { bitmap } from './bitmap.ts';
import { commitRange, type CommitRange } from './commit-range.ts';
import { frontier } from './frontier.ts';
import { cutAt, type ObjectGraph, type Position } from './object-graph.ts';
import { shallowEdges } from './shallow.ts';
import { sparse } from './sparse.ts';
import type { Difference, DifferenceQuery, Strategy, TreeShape } from './strategy.ts';

/** The bitmap strategy comes last, because its estimate needs a walk, which stops at the best cost so far. */
export const STRATEGIES: readonly Strategy[] = [frontier, sparse, bitmap];
/** A tree's shape is estimated from this many paths. A tree of up to MAX_COUNTED directories is counted instead. */
const PROBES = 3;
const MAX_DEPTH = 32;
const MAX_COUNTED = 16;
const MAX_TINY_BYTES = 4096;
/** Up to this cost in tree reads, a thin pack is worth the sparse walk, whatever the others would cost. */
const CHEAP_TREE_READS = 2000;

export interface Plan {
  strategy: Strategy;
  /** Why this strategy was chosen, in words for `git dht explain`. */
  reason: string;
  /** The estimated cost of each candidate strategy, in tree reads. */
  estimates: Record<string, number>;
  query: DifferenceQuery;
  /** The sparse walk is to find the predecessors, also if another strategy chooses the objects. */
  wantsBases: boolean;
  /** Trees read to make the plan. */
  treesVisited: number;
}

interface DifferenceRequest {
  wants: readonly Position[];
  haves: readonly Position[];
  /** Commits whose parents are to be ignored. */
  boundary?: ReadonlySet<Position>;
  /** The pack may have deltas on common objects. Only the sparse walk finds the client's version of each file. */
  thin?: boolean;
  /** The strategies to choose from, which are all three by default. */
  strategies?: readonly Strategy[];
}

/** Finds the commit range and picks the strategy with the lowest estimated cost. */
export async function planDifference(
  graph: ObjectGraph,
  request: DifferenceRequest,
  slice: TimeSlice,
): Promise<Plan> {
  const { wants, haves, boundary = new Set<Position>() } = request;
  const range = await commitRange(cutAt(graph, boundary), wants, haves, slice);
  const shallow = boundary.size > 0;
  if (range.commits.some((commit) => boundary.has(commit))) {
    range.frontier = [
      ...new Set([...range.frontier, ...shallowEdges(graph, range.commits, boundary, haves)]),
    ];
  }
  const query: DifferenceQuery = { graph, wants, haves, range, shallow, slice };
  const shape =
    range.commits.length > 0
      ? await probeTreeShape(graph, graph.rootTree(range.commits[0]))
      : { trees: 0, counted: true, tiny: true, depth: 1, treesVisited: 0 };

  const wantsBases =
    Boolean(request.thin) &&
    range.frontier.length > 0 &&
    sparse.estimate(query, shape, Infinity) <= CHEAP_TREE_READS;
  const strategies = request.strategies ?? (wantsBases && !shape.tiny ? [sparse] : STRATEGIES);
  const estimates: Record<string, number> = {};
  let best = { strategy: strategies[0], cost: Infinity };
  for (const strategy of strategies) {
    const cost = strategy.estimate(query, shape, best.cost);
    if (cost < Infinity) estimates[strategy.name] = Math.round(cost);
    if (cost < best.cost) best = { strategy, cost };
  }
  const { strategy } = best;
  const bitmapsStale =
    graph.bitmaps !== undefined && !shallow && strategies.includes(bitmap) && strategy !== bitmap;
  const reason = explain(strategy, range, shape) + (bitmapsStale ? '; no bitmap is near enough to help' : '');
  return { strategy, reason, estimates, query, wantsBases, treesVisited: shape.treesVisited };
}

/** Runs a plan. The counts include what planning visited. */
export async function runPlan({ strategy, query, wantsBases, treesVisited }: Plan): Promise<Difference> {
  const difference = await strategy.run(query);
  if (wantsBases && strategy !== sparse) {
    const paired = await sparse.run(query);
    difference.predecessors = paired.predecessors;
    difference.treesVisited += paired.treesVisited;
  }
  difference.commitsVisited += query.range.visited;
  difference.treesVisited += treesVisited;
  return difference;
}

function explain(strategy: Strategy, { commits, frontier }: CommitRange, shape: TreeShape): string {
  const { trees, counted } = shape;
  if (commits.length === 0) return 'no commit is new';
  const range = commits.length === 1 ? '1 new commit' : `${commits.length} new commits`;
  const tree = trees === 1 ? 'a single directory' : `${counted ? '' : 'about '}${trees} directories`;
  if (strategy === bitmap) return `${range}, and bitmaps cover nearly all of the history involved`;
  if (strategy === sparse) return `${range} in a tree of ${tree}, so only the changed paths are read`;
  if (frontier.length === 0) return `${range} and no common history to compare with`;
  return `${range} in a tree of ${tree}, which is cheap to read whole`;
}

async function probeTreeShape(graph: ObjectGraph, root: Position): Promise<TreeShape> {
  const known = graph.memo?.recall<TreeShape>('shape', [root]);
  if (known) return { ...known, treesVisited: 0 };
  const shape = await measureTreeShape(graph, root);
  graph.memo?.keep('shape', [root], shape, 0);
  return shape;
}

/**
 * Counts a small tree. A larger one is estimated from a few paths to its leaves, taking each directory
 * on a path to be typical of its level. The trees read grow with the depth alone.
 */
async function measureTreeShape(graph: ObjectGraph, root: Position): Promise<TreeShape> {
  const listings = new Map<Position, Position[]>();
  let bytes = 0;
  const list = async (tree: Position): Promise<Position[]> => {
    if (!listings.has(tree)) {
      const data = await graph.readTree(tree);
      bytes += data.length;
      listings.set(tree, subdirectories(graph, data));
    }
    return listings.get(tree)!;
  };

  let trees = 0;
  let depth = 0;
  for (let probe = 0; probe < PROBES; probe++) {
    let tree: Position | undefined = root;
    for (let level = 0, width = 1; tree !== undefined && level < MAX_DEPTH; level++) {
      const children: Position[] = await list(tree);
      trees += width;
      depth++;
      width *= children.length;
      tree = children[Math.floor(((probe + 0.5) * children.length) / PROBES)];
    }
  }

  const known = new Set([root, ...[...listings.values()].flat()]);
  for (const tree of known) {
    if (known.size > MAX_COUNTED) break;
    const children = await list(tree);
    for (const child of children) known.add(child);
  }
  const counted = known.size <= MAX_COUNTED;
  return {
    trees: counted ? known.size : Math.max(known.size, Math.round(trees / PROBES)),
    counted,
    tiny: counted && bytes <= MAX_TINY_BYTES,
    depth: depth / PROBES,
    treesVisited: listings.size,
  };
}

function subdirectories(graph: ObjectGraph, tree: Buffer): Position[] {
  const children: Position[] = [];
  const entry = new TreeCursor(tree, graph.hash.length);
  while (entry.next()) if (entry.isTree) children.push(graph.locate(entry.data, entry.idStart));
  return children;
}

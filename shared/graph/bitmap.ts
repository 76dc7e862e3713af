import type { TimeSlice } from '../async/time-slice.ts';
import { Bitset } from '../bitset.ts';
import { LinkScanner } from '../git/link-scanner.ts';
import { CommitQueue } from './commit-range.ts';
import type { CommitGraph, ObjectGraph, Position, ReachabilityBitmaps } from './object-graph.ts';
import type { Strategy } from './strategy.ts';
import { markCommits } from './tree-walk.ts';

/** Adding a bitmap of this many objects takes about as long as reading a tree. */
const OBJECTS_PER_TREE_READ = 20_000;

/**
 * Adds to `reached` the bitmaps that `tips` lead to, and lists the commits on the way that no bitmap covers. Before
 * each commit it asks `proceeds` whether to go on.
 */
function addBitmaps(
  graph: CommitGraph,
  bitmaps: ReachabilityBitmaps,
  { tips, reached }: { tips: readonly Position[]; reached: Bitset },
  proceeds: (commit: Position, hasBitmap: boolean) => boolean,
): Position[] {
  const queue = new CommitQueue(graph);
  for (const tip of tips) queue.push(tip);
  const uncovered: Position[] = [];
  for (let commit = queue.pop(); commit !== undefined; commit = queue.pop()) {
    if (reached.has(commit)) continue;
    const hasBitmap = bitmaps.has(commit);
    if (!proceeds(commit, hasBitmap)) break;
    if (hasBitmap) bitmaps.addReachable(commit, reached);
    else {
      reached.add(commit);
      uncovered.push(commit);
      for (const parent of graph.parents(commit)) queue.push(parent);
    }
  }
  return uncovered;
}

/** Adds all that `tips` reach to `reached`, which must already hold all that its members and `scanner`'s trees reach. */
export async function addReachable(
  graph: ObjectGraph,
  bitmaps: ReachabilityBitmaps,
  walk: { tips: readonly Position[]; reached: Bitset; scanner?: LinkScanner },
  slice: TimeSlice,
): Promise<{ commits: number; trees: number }> {
  let commits = 0;
  const uncovered = addBitmaps(graph, bitmaps, walk, () => ++commits > 0);
  return { commits, trees: await markCommits(graph, uncovered, walk.reached, slice, walk.scanner) };
}

/** Subtracts all that the haves reach from all that the wants reach. It is exact, and walks only what no bitmap covers. */
export const bitmap: Strategy = {
  name: 'bitmap',

  estimate({ graph, wants, haves, shallow }, { depth }, ceiling) {
    const { bitmaps } = graph;
    if (!bitmaps || shallow) return Infinity;
    const bitmapCost = bitmaps.objects / OBJECTS_PER_TREE_READ;
    const walked = new Set<Position>();
    // The sets are as large as the repository, so even copying one has a cost.
    let cost = bitmapCost;
    function isAffordable(commit: Position, hasBitmap: boolean): boolean {
      if (hasBitmap) cost += bitmapCost;
      else if (!walked.has(commit)) cost += depth;
      walked.add(commit);
      return cost <= ceiling;
    }
    // The haves are walked separately from the wants, so they need a bitmap among their own ancestors.
    const reached = new Bitset();
    for (const tips of [haves, wants]) addBitmaps(graph, bitmaps, { tips, reached }, isAffordable);
    return cost > ceiling ? Infinity : cost;
  },

  async run({ graph, wants, haves, slice }) {
    const { bitmaps } = graph;
    if (!bitmaps) throw new Error('the bitmap strategy was run on a graph without bitmaps');
    const scanner = new LinkScanner(graph.hash.length);
    const [common, objects] = [new Bitset(), new Bitset()];
    const behind = await addReachable(graph, bitmaps, { tips: haves, reached: common, scanner }, slice);
    objects.addAll(common);
    const ahead = await addReachable(graph, bitmaps, { tips: wants, reached: objects, scanner }, slice);
    objects.deleteAll(common);
    const visited = {
      commitsVisited: behind.commits + ahead.commits,
      treesVisited: behind.trees + ahead.trees,
    };
    return { objects, common, predecessors: new Map(), ...visited };
  },
};

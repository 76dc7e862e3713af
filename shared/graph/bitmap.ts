import { Bitset } from '../bitset.ts';
import { LinkScanner } from '../git/link-scanner.ts';
import { CommitQueue } from './commit-range.ts';
import type { CommitGraph, Position, ReachabilityBitmaps } from './object-graph.ts';
import type { Strategy } from './strategy.ts';
import { markCommits } from './tree-walk.ts';

/** Adding a bitmap of this many objects takes about as long as reading a tree. */
const OBJECTS_PER_TREE_READ = 200_000;

/**
 * Adds to `reached` the bitmaps that `tips` lead to, and lists the commits on the way that no bitmap
 * covers. It stops early once there are more than `limit` of those.
 */
function addBitmaps(
  graph: CommitGraph,
  bitmaps: ReachabilityBitmaps,
  tips: readonly Position[],
  reached: Bitset,
  limit = Infinity,
): { uncovered: Position[]; used: number } {
  const queue = new CommitQueue(graph);
  for (const tip of tips) queue.push(tip);
  const uncovered: Position[] = [];
  let used = 0;
  for (let commit = queue.pop(); commit !== undefined && uncovered.length <= limit; commit = queue.pop()) {
    if (reached.has(commit)) continue;
    if (bitmaps.has(commit)) {
      bitmaps.addReachable(commit, reached);
      used++;
    } else {
      reached.add(commit);
      uncovered.push(commit);
      for (const parent of graph.parents(commit)) queue.push(parent);
    }
  }
  return { uncovered, used };
}

/** Subtracts all that the haves reach from all that the wants reach. It is exact, and walks only what no bitmap covers. */
export const bitmap: Strategy = {
  name: 'bitmap',

  estimate({ graph, wants, haves, shallow }, { depth }, ceiling) {
    const { bitmaps } = graph;
    if (!bitmaps || shallow) return Infinity;
    const reached = new Bitset(bitmaps.objects);
    const { uncovered, used } = addBitmaps(graph, bitmaps, [...haves, ...wants], reached, ceiling / depth);
    // The haves are walked separately from the wants, so they need a bitmap among their own ancestors.
    const behind = addBitmaps(graph, bitmaps, haves, new Bitset(bitmaps.objects), ceiling / depth);
    const walked = new Set([...uncovered, ...behind.uncovered]).size;
    const cost = walked * depth + ((used + behind.used) * bitmaps.objects) / OBJECTS_PER_TREE_READ;
    return cost > ceiling ? Infinity : cost;
  },

  async run({ graph, wants, haves, slice }) {
    const { bitmaps } = graph;
    if (!bitmaps) throw new Error('the bitmap strategy was run on a graph without bitmaps');
    let commitsVisited = 0;
    let treesVisited = 0;
    const scanner = new LinkScanner(graph.hash.length);
    const reach = async (tips: readonly Position[], reached: Bitset): Promise<void> => {
      const { uncovered, used } = addBitmaps(graph, bitmaps, tips, reached);
      commitsVisited += uncovered.length + used;
      treesVisited += await markCommits(graph, uncovered, reached, slice, scanner);
    };
    const common = new Bitset(bitmaps.objects);
    await reach(haves, common);
    const objects = new Bitset();
    objects.addAll(common);
    await reach(wants, objects);
    objects.deleteAll(common);
    return { objects, common, predecessors: new Map(), commitsVisited, treesVisited };
  },
};

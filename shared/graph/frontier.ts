import { Bitset } from '../bitset.ts';
import { LinkScanner } from '../git/link-scanner.ts';
import type { Strategy } from './strategy.ts';
import { markCommits } from './tree-walk.ts';

/** Frontier commits usually lie some commits apart, and differ by what those changed. */
const COMMITS_BETWEEN_FRONTIERS = 20;
/** How many directories a sample may have missed. This strategy would read them all, and the sparse one would not. */
export const UNSEEN_TREES = 10_000;

/** Marks all that is in the frontier's trees as common, then walks the new commits' trees, skipping what is marked. */
export const frontier: Strategy = {
  name: 'frontier',

  estimate({ range }, { trees: sampled, counted, depth }) {
    const trees = counted || range.frontier.length === 0 ? sampled : sampled + UNSEEN_TREES;
    const further =
      Math.max(0, range.frontier.length - 1) * Math.min(trees, depth * COMMITS_BETWEEN_FRONTIERS);
    return trees + further + range.commits.length * depth;
  },

  async run({ graph, range, slice }) {
    const scanner = new LinkScanner(graph.hash.length);
    const common = new Bitset();
    let treesVisited = await markCommits(graph, range.frontier, common, slice, scanner);
    const objects = new Bitset();
    objects.addAll(common);
    treesVisited += await markCommits(graph, range.commits, objects, slice, scanner);
    objects.deleteAll(common);
    return { objects, common, predecessors: new Map(), commitsVisited: 0, treesVisited };
  },
};

import { TreeCursor } from '../git/tree.ts';
import type { ObjectGraph, Position } from './object-graph.ts';
import type { TreeShape } from './strategy.ts';

const PROBES = 3;
const MAX_DEPTH = 32;

/**
 * Estimates a tree's size from a few paths to its leaves, taking each directory on a path to be
 * typical of its level. The trees read grow with the depth alone.
 */
export async function probeTreeShape(
  graph: ObjectGraph,
  root: Position,
): Promise<TreeShape & { treesVisited: number }> {
  const listings = new Map<Position, Position[]>();
  let trees = 0;
  let depth = 0;
  for (let probe = 0; probe < PROBES; probe++) {
    let tree: Position | undefined = root;
    for (let level = 0, width = 1; tree !== undefined && level < MAX_DEPTH; level++) {
      const children: Position[] = listings.get(tree) ?? (await subdirectories(graph, tree));
      listings.set(tree, children);
      trees += width;
      depth++;
      width *= children.length;
      tree = children[Math.floor(((probe + 0.5) * children.length) / PROBES)];
    }
  }
  return { trees: Math.round(trees / PROBES), depth: depth / PROBES, treesVisited: listings.size };
}

async function subdirectories(graph: ObjectGraph, tree: Position): Promise<Position[]> {
  const children: Position[] = [];
  for (const entry = new TreeCursor(await graph.readTree(tree), graph.hash.length); entry.next();) {
    if (entry.isTree) children.push(graph.locate(entry.data, entry.idStart));
  }
  return children;
}

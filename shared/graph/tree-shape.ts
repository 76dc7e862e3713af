import { TreeCursor } from '../git/tree.ts';
import type { ObjectGraph, Position } from './object-graph.ts';
import type { TreeShape } from './strategy.ts';

const PROBES = 3;
const MAX_DEPTH = 32;
const MAX_COUNTED = 16;

/**
 * Counts a small tree. A larger one is estimated from a few paths to its leaves, taking each directory
 * on a path to be typical of its level. The trees read grow with the depth alone.
 */
export async function probeTreeShape(
  graph: ObjectGraph,
  root: Position,
): Promise<TreeShape & { treesVisited: number }> {
  const listings = new Map<Position, Position[]>();
  const list = async (tree: Position): Promise<Position[]> => {
    if (!listings.has(tree)) listings.set(tree, await subdirectories(graph, tree));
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
    for (const child of await list(tree)) known.add(child);
  }
  const counted = known.size <= MAX_COUNTED;
  return {
    trees: counted ? known.size : Math.max(known.size, Math.round(trees / PROBES)),
    counted,
    depth: depth / PROBES,
    treesVisited: listings.size,
  };
}

async function subdirectories(graph: ObjectGraph, tree: Position): Promise<Position[]> {
  const children: Position[] = [];
  for (const entry = new TreeCursor(await graph.readTree(tree), graph.hash.length); entry.next();) {
    if (entry.isTree) children.push(graph.locate(entry.data, entry.idStart));
  }
  return children;
}

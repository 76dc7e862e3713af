import type { TimeSlice } from '../async/time-slice.ts';
import type { Bitset } from '../bitset.ts';
import { LinkScanner } from '../git/link-scanner.ts';
import type { ObjectGraph, Position } from './object-graph.ts';

/**
 * Adds `roots` and all below them to `marked`, and returns the number of trees read. It does not enter a tree
 * that is already marked, so a marked tree's content must be marked too, as must all that `scanner` has seen.
 */
export async function markTrees(
  graph: ObjectGraph,
  roots: Iterable<Position>,
  marked: Bitset,
  slice: TimeSlice,
  scanner = new LinkScanner(graph.hash.length),
): Promise<number> {
  let read = 0;
  for (const root of roots) {
    const pending = marked.add(root) ? [root] : [];
    for (let tree = pending.pop(); tree !== undefined; tree = pending.pop()) {
      const data = await graph.readTree(tree);
      read++;
      scanner.visitNew(data, (idStart, isTree) => {
        const child = graph.locate(data, idStart);
        if (marked.add(child) && isTree) pending.push(child);
      });
      if (slice.due) await slice.yield();
    }
  }
  return read;
}

/** Marks the commits and their trees. */
export function markCommits(
  graph: ObjectGraph,
  commits: readonly Position[],
  marked: Bitset,
  slice: TimeSlice,
  scanner?: LinkScanner,
): Promise<number> {
  for (const commit of commits) marked.add(commit);
  const roots = commits.map((commit) => graph.rootTree(commit));
  return markTrees(graph, roots, marked, slice, scanner);
}

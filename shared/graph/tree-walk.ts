import type { TimeSlice } from '../async/time-slice.ts';
import { Bitset } from '../bitset.ts';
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
  const pending = new Bitset();
  for (const root of roots) if (marked.add(root)) pending.add(root);
  let read = 0;
  // In the order of positions, the versions of a directory follow each other and their delta bases. Each is then quick
  // to build, and differs from the last in few links.
  for (let from = 0; ;) {
    const tree = pending.next(from);
    if (tree < 0 && from === 0) break;
    from = tree + 1;
    if (tree < 0) continue;
    pending.delete(tree);
    const data = await graph.readTree(tree);
    read++;
    scanner.visitNew(data, (idStart, isTree) => {
      const child = graph.locate(data, idStart);
      if (marked.add(child) && isTree) pending.add(child);
    });
    if (slice.due) await slice.yield();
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

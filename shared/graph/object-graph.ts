import type { Bitset } from '../bitset.ts';
import type { HashAlgorithm } from '../git/object.ts';

/** An object's number in one graph. Positions are dense, so a set of objects is a Bitset. */
export type Position = number;

export interface CommitGraph {
  parents(commit: Position): readonly Position[];
  /** A commit's generation is greater than that of every parent, even if a date is wrong. See `generationOf`. */
  generation(commit: Position): number;
}

/** Precomputed answers to "what does this commit reach?". */
export interface ReachabilityBitmaps {
  /** The number of objects that they cover. */
  readonly objects: number;
  has(commit: Position): boolean;
  addReachable(commit: Position, target: Bitset): void;
}

/** Keeps results for later walks. A result may name positions, and must depend only on its `kind` and what `objects` reach. */
export interface Memo {
  recall<T extends object>(kind: string, objects: readonly Position[]): T | undefined;
  keep(kind: string, objects: readonly Position[], result: object, bytes: number): void;
}

/** What the walks need of a repository. The node and the agent each supply one. */
export interface ObjectGraph extends CommitGraph {
  readonly hash: HashAlgorithm;
  readonly bitmaps?: ReachabilityBitmaps;
  rootTree(commit: Position): Position;
  /** The position of the raw id at `at` in a tree that was read from this graph. */
  locate(tree: Buffer, at: number): Position;
  readTree(tree: Position): Promise<Buffer>;
  readonly memo?: Memo;
}

/** The commit's date, raised above its parents' generations where a clock was wrong. */
export function generationOf(time: number, parentGenerations: readonly number[]): number {
  return parentGenerations.reduce((highest, parent) => Math.max(highest, parent + 1), Math.max(time, 1));
}

/** The graph as a shallow repository sees it: the commits of `boundary` have no parents. */
export function cutAt(graph: CommitGraph, boundary: ReadonlySet<Position>): CommitGraph {
  if (boundary.size === 0) return graph;
  return {
    parents: (commit) => (boundary.has(commit) ? [] : graph.parents(commit)),
    generation: (commit) => graph.generation(commit),
  };
}

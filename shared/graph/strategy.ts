import type { TimeSlice } from '../async/time-slice.ts';
import type { Bitset } from '../bitset.ts';
import type { CommitRange } from './commit-range.ts';
import type { ObjectGraph, Position } from './object-graph.ts';

/** Which objects do the commits `wants` reach that the commits `haves` do not? */
export interface DifferenceQuery {
  graph: ObjectGraph;
  wants: readonly Position[];
  haves: readonly Position[];
  /** The commits of the difference, which are known before a strategy runs. */
  range: CommitRange;
  /** The range was cut at a shallow boundary, so the haves do not imply their whole history. */
  shallow: boolean;
  slice: TimeSlice;
}

export interface Difference {
  /** Every object of the difference. A walk may add some that the haves reach through older commits. */
  objects: Bitset;
  /** Objects that the haves certainly reach, and so possible bases of a thin pack's deltas. */
  common: Bitset;
  /** The common object at the same path, if the strategy goes by path. */
  predecessors: Map<Position, Position>;
  /** A strategy does not count the commits that were visited to find the range. */
  commitsVisited: number;
  treesVisited: number;
}

/** An estimate of what a commit's tree looks like. */
export interface TreeShape {
  /** The number of directories. */
  trees: number;
  /** Whether the directories were counted instead of sampled. A sample can miss nearly all of an unbalanced tree. */
  counted: boolean;
  /** Directories on a typical path, the root included, and so the trees that a small commit changes. */
  depth: number;
  /** All directories were counted, and have so few entries that any strategy is cheap. */
  tiny: boolean;
  /** The trees that were read for this estimate. */
  treesVisited: number;
}

/** The planner calls `estimate` on every strategy, then `run` on the cheapest. */
export interface Strategy {
  readonly name: 'frontier' | 'sparse' | 'bitmap';
  /** The cost in tree reads, or Infinity if it cannot answer or would cost more than `ceiling`. */
  estimate(query: DifferenceQuery, shape: TreeShape, ceiling: number): number;
  run(query: DifferenceQuery): Promise<Difference>;
}

import TinyQueue from 'tinyqueue';
import { Bitset } from '../bitset.ts';
import type { CommitGraph, Position } from './object-graph.ts';

/** Hands out commits by falling generation, so each comes after all of its descendants, and only once. */
export class CommitQueue {
  private readonly seen = new Bitset();
  private readonly heap = new TinyQueue<{ commit: Position; generation: number }>(
    [],
    (a, b) => b.generation - a.generation,
  );

  constructor(private readonly graph: CommitGraph) {}

  /** Returns false if the commit has been queued before. */
  push(commit: Position): boolean {
    if (!this.seen.add(commit)) return false;
    this.heap.push({ commit, generation: this.graph.generation(commit) });
    return true;
  }

  pop(): Position | undefined {
    return this.heap.pop()?.commit;
  }
}

import TinyQueue from 'tinyqueue';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';

type Queued = { commit: Position; time: number; arrival: number };

const inOrder = (a: Queued, b: Queued): number => b.time - a.time || a.arrival - b.arrival;

/** Hands out commits as git's walks do: the newest by committer's date first, and those of one date as they came. */
export class DateQueue {
  private readonly heap = new TinyQueue<Queued>([], inOrder);
  private arrivals = 0;

  constructor(private readonly objects: ObjectDatabase) {}

  get length(): number {
    return this.heap.length;
  }

  push(commit: Position): void {
    this.heap.push({ commit, time: this.objects.time(commit), arrival: this.arrivals++ });
  }

  pop(): Position | undefined {
    return this.heap.pop()?.commit;
  }

  /** The waiting commits, in the order in which they would be handed out. */
  list(): Position[] {
    return this.heap.data.toSorted(inOrder).map(({ commit }) => commit);
  }
}

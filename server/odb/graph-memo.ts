import type { Memo, Position } from '../../shared/graph/object-graph.ts';
import type { Caches } from './caches.ts';
import type { MultiPackIndex } from './multi-pack-index.ts';

let layoutsSeen = 0;

/**
 * Keeps the results of walks in a thread's cache. A result names positions, which depend on the packs up to the newest
 * that holds one of its objects. So its key names that list of packs, and it still counts after more are pushed.
 */
export class GraphMemo implements Memo {
  /** For each pack, a number that is unique in this thread to it and the packs before it. */
  private readonly layouts: number[] = [];

  constructor(
    private readonly index: MultiPackIndex,
    private readonly caches: Caches,
  ) {}

  recall<T extends object>(kind: string, objects: readonly Position[]): T | undefined {
    return this.caches.recall<T>(this.keyOf(kind, objects));
  }

  keep(kind: string, objects: readonly Position[], result: object, bytes: number): void {
    this.caches.keep(this.keyOf(kind, objects), result, bytes);
  }

  private keyOf(kind: string, objects: readonly Position[]): string {
    const { index, caches, layouts } = this;
    const newest = index.packOf(Math.max(...objects));
    while (layouts.length <= newest) {
      const key = `layout ${layouts.at(-1)} ${index.packs[layouts.length].ref.index}`;
      layouts.push(
        (caches.recall<{ number: number }>(key) ?? caches.keep(key, { number: layoutsSeen++ }, 0)).number,
      );
    }
    return `${kind} ${layouts[newest]} ${objects.join()}`;
  }
}

import { LRUCache } from 'lru-cache';
import { selectionBytes, type Explanation, type Selection } from './select.ts';

/** The whole pack if it is small enough to keep, and otherwise the objects to assemble it from. */
export type CachedAnswer = { objects: number; explanation: Explanation } & (
  { pack: Buffer; selection?: undefined } | { pack?: undefined; selection: Selection }
);

interface Running {
  result: Promise<CachedAnswer>;
  aborter: AbortController;
  clients: number;
}

/**
 * Computes identical fetches once. An answer is shared while it is computed, and then cached until it is evicted. Its
 * key names the snapshot, so it never goes out of date.
 */
export class AnswerCache {
  private readonly finished: LRUCache<string, CachedAnswer>;
  private readonly running = new Map<string, Running>();

  constructor(readonly capacity: number) {
    this.finished = new LRUCache({ maxSize: capacity, sizeCalculation: sizeOf });
  }

  /** The work stops when the last client that waits for it has left. */
  async get(
    key: string,
    compute: (signal: AbortSignal) => Promise<CachedAnswer>,
    signal: AbortSignal,
  ): Promise<{ answer: CachedAnswer; shared: boolean }> {
    signal.throwIfAborted();
    const finished = this.finished.get(key);
    if (finished) return { answer: finished, shared: true };
    const shared = this.running.has(key);
    const running = this.running.get(key) ?? this.start(key, compute);
    const leave = (): void => {
      if (--running.clients > 0) return;
      this.running.delete(key);
      running.aborter.abort();
    };
    running.clients++;
    signal.addEventListener('abort', leave);
    try {
      const computed = await running.result;
      signal.throwIfAborted();
      return { answer: computed, shared };
    } finally {
      signal.removeEventListener('abort', leave);
      if (this.running.get(key) === running) this.running.delete(key);
    }
  }

  clear(): void {
    this.finished.clear();
  }

  private start(key: string, compute: (signal: AbortSignal) => Promise<CachedAnswer>): Running {
    const aborter = new AbortController();
    const result = compute(aborter.signal).then((computed) => {
      this.finished.set(key, computed);
      return computed;
    });
    const running = { result, aborter, clients: 0 };
    this.running.set(key, running);
    return running;
  }
}

function sizeOf({ selection, pack }: CachedAnswer): number {
  return 16_384 + (pack ? pack.length : selectionBytes(selection));
}

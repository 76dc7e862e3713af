import { LRUCache } from 'lru-cache';
import type { ExplainedSelection } from './select.ts';

export interface CachedAnswer {
  selection: ExplainedSelection;
  /** The whole pack, if it is small enough to keep. */
  pack: Buffer | undefined;
}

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

  constructor(bytes: number) {
    this.finished = new LRUCache({ maxSize: bytes, sizeCalculation: sizeOf });
  }

  /** The work stops when the last client that waits for it has left. */
  async get(
    key: string,
    compute: (signal: AbortSignal) => Promise<CachedAnswer>,
    signal: AbortSignal,
  ): Promise<CachedAnswer & { shared: boolean }> {
    signal.throwIfAborted();
    const finished = this.finished.get(key);
    if (finished) return { ...finished, shared: true };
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
      return { ...computed, shared };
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

function sizeOf({ selection: { objects, common, predecessors }, pack }: CachedAnswer): number {
  return (
    16_384 + objects.words.byteLength + common.words.byteLength + predecessors.size * 48 + (pack?.length ?? 0)
  );
}

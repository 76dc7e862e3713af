// Divides a node's memory budget, and makes work wait for its share. docs/memory.md describes the shares.
import { availableParallelism } from 'node:os';
import { DhtError } from '../../shared/errors.ts';
import { MIB } from '../limits.ts';

export const DEFAULT_MEMORY_MIB = 1024;
export const MIN_MEMORY_MIB = 384;
/** What Node itself takes: code, heaps and garbage. The first figure is for the main thread and those of the jobs. */
const RUNTIME_MIB = 160;
const RUNTIME_MIB_PER_FETCH_THREAD = 40;
const BUDGET_MIB_PER_FETCH_THREAD = 192;
const CACHE_SHARE = 0.7;
const MIN_WORK_MIB = 48;

export interface MemoryPlan {
  cacheBytes: number;
  /** For running pushes, fetches and maintenance. */
  workBytes: number;
  fetchThreads: number;
}

/** If only the size of the caches is given, the other shares are those of the default budget. */
export function planMemory(
  given: { memoryMib?: number; cacheMib?: number },
  cores = availableParallelism(),
): MemoryPlan {
  const { memoryMib = DEFAULT_MEMORY_MIB } = given;
  const fetchThreads = Math.min(cores, Math.floor(memoryMib / BUDGET_MIB_PER_FETCH_THREAD));
  const available = memoryMib - RUNTIME_MIB - fetchThreads * RUNTIME_MIB_PER_FETCH_THREAD;
  const usualCacheMib = Math.min(Math.floor(available * CACHE_SHARE), available - MIN_WORK_MIB);
  const { cacheMib = usualCacheMib } = given;
  const workMib = available - (given.memoryMib === undefined ? usualCacheMib : cacheMib);
  if (workMib < MIN_WORK_MIB) {
    const problem = `--cache-mib ${cacheMib} leaves too little of --memory-mib ${memoryMib} for requests`;
    const advice = `lower it to ${available - MIN_WORK_MIB}, raise --memory-mib, or give only one of them`;
    throw new DhtError('invalid-setting', problem, { advice });
  }
  return { cacheBytes: cacheMib * MIB, workBytes: workMib * MIB, fetchThreads };
}

/** A reservation of more than this share of a budget is large. */
const SMALL_SHARE = 1 / 8;
const LARGE_SHARE = 3 / 4;

interface Waiter {
  bytes: number;
  admit(): void;
}

/**
 * Lets work reserve memory before it starts, and makes it wait while there is none. Large and small reservations wait
 * in separate queues, each in order. The large ones leave a quarter to the small, so that a repack or a few slow clones
 * do not stop small requests. Work must not wait for a reservation while it holds one of the same budget.
 */
export class MemoryBudget {
  private readonly small = { held: 0, waiting: new Set<Waiter>() };
  private readonly large = { held: 0, waiting: new Set<Waiter>() };

  constructor(readonly capacity: number) {}

  /** A larger reservation counts as this much, and so waits until it is the only large one. */
  get maxReservation(): number {
    return Math.floor(this.capacity * LARGE_SHARE);
  }

  get reserved(): number {
    return this.small.held + this.large.held;
  }

  get waiting(): number {
    return this.small.waiting.size + this.large.waiting.size;
  }

  /** Resolves to the function that releases the reservation, which must be called once. */
  reserve(wanted: number, signal?: AbortSignal): Promise<() => void> {
    const bytes = Math.min(Math.ceil(wanted), this.maxReservation);
    const queue = bytes > this.capacity * SMALL_SHARE ? this.large : this.small;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const release = (): void => {
        queue.held -= bytes;
        this.admitWaiting();
      };
      const leave = (): void => {
        queue.waiting.delete(waiter);
        reject(signal!.reason as Error);
        this.admitWaiting();
      };
      const waiter = {
        bytes,
        admit(): void {
          signal?.removeEventListener('abort', leave);
          resolve(release);
        },
      };
      queue.waiting.add(waiter);
      this.admitWaiting();
      if (queue.waiting.has(waiter)) signal?.addEventListener('abort', leave);
    });
  }

  async use<T>(bytes: number, signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    const release = await this.reserve(bytes, signal);
    try {
      return await work();
    } finally {
      release();
    }
  }

  private admitWaiting(): void {
    const { small, large, capacity, maxReservation } = this;
    admit(large, Math.min(maxReservation, capacity - small.held));
    // While a large reservation waits, the small ones keep to their quarter, so that its turn comes.
    admit(small, capacity - (large.waiting.size > 0 ? maxReservation : large.held));
  }
}

function admit(queue: { held: number; waiting: Set<Waiter> }, room: number): void {
  for (const waiter of queue.waiting) {
    if (queue.held + waiter.bytes > room) return;
    queue.waiting.delete(waiter);
    queue.held += waiter.bytes;
    waiter.admit();
  }
}

import type { Progress } from '../client/api.ts';
import { abortable } from '../../shared/async/signals.ts';
import type { Connection } from '../remote/connection.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import type { PackCache } from './cache.ts';
import { download } from './download.ts';
import type { CacheEntry } from './entry.ts';
import type { ListedPack } from './listing.ts';

export interface Waiter {
  connection: Connection;
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
  onReceived?: (bytes: number) => void;
}

interface Running {
  waiters: Set<Waiter>;
  aborter: AbortController;
  done: Promise<void>;
}

/** Runs one download for each pack, for as long as anyone waits for it. */
export class Downloads {
  private readonly running = new Map<CacheEntry, Running>();

  constructor(
    private readonly cache: PackCache,
    private readonly pool: ConnectionPool,
    private readonly home: string,
    private readonly log: (line: string) => void,
  ) {}

  /** Resolves when `entry`, which the caller holds, is complete. */
  async complete(entry: CacheEntry, pack: ListedPack, waiter: Waiter): Promise<void> {
    let job = this.running.get(entry);
    for (; job?.aborter.signal.aborted; job = this.running.get(entry)) await job.done.catch(() => {});
    waiter.signal.throwIfAborted();
    if (entry.complete) return;
    job ??= this.start(entry, pack, waiter.connection);
    job.waiters.add(waiter);
    try {
      await abortable(job.done, waiter.signal);
    } finally {
      job.waiters.delete(waiter);
      if (job.waiters.size === 0) {
        job.aborter.abort();
        await job.done.catch(() => {});
      }
    }
  }

  private start(entry: CacheEntry, pack: ListedPack, { url }: Connection): Running {
    const { cache, pool, home, log } = this;
    const waiters = new Set<Waiter>();
    const aborter = new AbortController();
    const onProgress = (progress: Progress): void => waiters.forEach((waiter) => waiter.onProgress(progress));
    const onReceived = (bytes: number): void => {
      for (const waiter of waiters) waiter.onReceived?.(bytes);
      cache.changed();
    };
    entry.downloading = true;
    this.evictOthers(entry, (other) => !other.complete);
    cache.changed();
    const done = pool
      .use(url, undefined, (connection) =>
        download({
          cache,
          entry,
          pack,
          connection,
          home,
          signal: aborter.signal,
          onProgress,
          onReceived,
          log,
        }),
      )
      .then(() => this.evictOthers(entry, () => true))
      .finally(() => {
        entry.downloading = false;
        this.running.delete(entry);
        cache.changed();
      });
    const job = { waiters, aborter, done };
    this.running.set(entry, job);
    return job;
  }

  /** A repository's earlier packs cannot be resumed, and once the new one is here no clone prefers them. */
  private evictOthers(entry: CacheEntry, chosen: (other: CacheEntry) => boolean): void {
    const { cache } = this;
    for (const other of cache.list())
      if (other.facts.url === entry.facts.url && cache.isFree(other) && chosen(other)) cache.evict(other);
  }
}

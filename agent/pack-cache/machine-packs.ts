import { renameSync } from 'node:fs';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Progress } from '../client/api.ts';
import type { PackInfo } from '../client/packs-api.ts';
import type { PackPaths } from '../git/pack-files.ts';
import type { Connection } from '../remote/connection.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import { PackCache } from './cache.ts';
import { download, type DownloadObserver } from './download.ts';
import type { CacheEntry } from './entry.ts';
import { listPacks, type ListedPack } from './listing.ts';
import { describeListed } from './report.ts';
import type { Claim } from './unverified/pack.ts';
import { BackgroundVerifier } from './unverified/verifier.ts';

/** How often a download starts over because the cluster has replaced the pack. */
export const MAX_RESTARTS = 2;

/** A clone or a `git dht packs download` that waits for a pack. */
interface Waiter extends DownloadObserver {
  connection: Connection;
}

interface SharedDownload {
  waiters: Set<Waiter>;
  aborter: AbortController;
  done: Promise<void>;
}

/**
 * Downloads the clusters' cached packs into this machine's cache, and verifies a pack before each use. The agent has
 * one. All who want the same pack share one download, which is cancelled when the last of them leaves.
 */
export class MachinePacks {
  readonly cache: PackCache;
  readonly verifier: BackgroundVerifier;
  private readonly downloads = new Map<CacheEntry, SharedDownload>();

  constructor(
    private readonly home: string,
    private readonly pool: ConnectionPool,
    readonly log: (line: string) => void,
  ) {
    this.cache = new PackCache(home, log);
    this.verifier = new BackgroundVerifier({
      home,
      log,
      onVerified: (claim, paths) => this.adopt(claim, paths),
    });
  }

  /** Runs `work` while the pack is complete in the cache. Fails with NOT_FOUND if the cluster has replaced it. */
  use<T>(pack: ListedPack, waiter: Waiter, work: (entry: CacheEntry) => T | Promise<T>): Promise<T> {
    return this.cache.hold(pack.metadata, async (entry) => {
      if (!(await this.verify(entry, waiter))) await this.awaitDownload(entry, pack, waiter);
      return work(entry);
    });
  }

  /** Whether an entry that the caller holds is complete and undamaged. A damaged one is cleared. */
  async verify(entry: CacheEntry, { signal, onProgress }: Waiter): Promise<boolean> {
    if (!entry.complete) return false;
    const { metadata, state } = entry;
    onProgress({ phase: 'Checking the cached pack on this machine', bytes: metadata.bytes });
    if (await entry.checksumsMatch(signal).catch(() => signal.throwIfAborted())) return true;
    // Another clone may have found the damage first, and be downloading the pack again.
    if (entry.state.checks === state.checks) {
      this.log(`pack ${metadata.id} of ${metadata.url} was damaged in the cache, and is dropped`);
      entry.clear();
      this.cache.changed();
    }
    return false;
  }

  async download(waiter: Waiter, pin: boolean): Promise<PackInfo> {
    for (let restarts = 0; ; restarts++) {
      const pack = (await listPacks(waiter.connection, waiter.signal)).cached.at(0);
      if (!pack) throw new DhtError('pack-not-found', 'the repository has no cached pack; push to it first');
      try {
        return await this.use(pack, waiter, (entry) => {
          if (pin) this.cache.pin(entry, true);
          return describeListed(pack, entry);
        });
      } catch (error) {
        if (!hasCode(error, 'NOT_FOUND') || restarts === MAX_RESTARTS) throw error;
      }
    }
  }

  /** Moves a pack that git has verified into the cache, unless that has it or a newer one. Fails with LIMIT if it cannot fit. */
  private async adopt({ metadata, checks }: Claim, paths: PackPaths): Promise<void> {
    const isAsNew = ({ complete, downloading, metadata: other }: CacheEntry): boolean =>
      (complete || downloading) &&
      other.url === metadata.url &&
      (other.id === metadata.id || other.created > metadata.created);
    if (this.cache.list().some(isAsNew)) return;
    await this.cache.hold(metadata, (entry) => {
      entry.clear();
      for (const kind of ['pack', 'idx'] as const) renameSync(paths[kind], entry.path(kind));
      entry.update({ checks });
      this.evictOlderPacks(entry, () => true);
    });
  }

  /** Resolves when `entry`, which the caller holds, is complete. */
  private async awaitDownload(entry: CacheEntry, pack: ListedPack, waiter: Waiter): Promise<void> {
    // A cancelled download must have closed its files before another starts.
    while (this.downloads.get(entry)?.aborter.signal.aborted)
      await this.downloads.get(entry)?.done.catch(() => {});
    waiter.signal.throwIfAborted();
    if (entry.complete) return;
    const { waiters, aborter, done } =
      this.downloads.get(entry) ?? this.start(entry, pack, waiter.connection);
    waiters.add(waiter);
    try {
      await abortable(done, waiter.signal);
    } finally {
      waiters.delete(waiter);
      if (waiters.size === 0) {
        aborter.abort();
        await done.catch(() => {});
      }
    }
  }

  private start(entry: CacheEntry, pack: ListedPack, { url }: Connection): SharedDownload {
    const { cache, pool, home } = this;
    const waiters = new Set<Waiter>();
    const aborter = new AbortController();
    const onProgress = (progress: Progress): void => waiters.forEach((waiter) => waiter.onProgress(progress));
    const onReceived = (bytes: number): void => {
      for (const waiter of waiters) waiter.onReceived?.(bytes);
      cache.changed();
    };
    const job = { cache, entry, pack, home, signal: aborter.signal, onProgress, onReceived };
    entry.downloading = true;
    this.evictOlderPacks(entry, (other) => !other.complete);
    cache.changed();
    const done = pool
      .use(url, undefined, (connection) => download({ ...job, connection }))
      .then(() => this.evictOlderPacks(entry, () => true))
      .finally(() => {
        entry.downloading = false;
        this.downloads.delete(entry);
        cache.changed();
      });
    const shared = { waiters, aborter, done };
    this.downloads.set(entry, shared);
    return shared;
  }

  /** A repository's older packs cannot be resumed, and no clone prefers them once the new one is complete. */
  private evictOlderPacks({ metadata: { url } }: CacheEntry, filter: (other: CacheEntry) => boolean): void {
    const { cache } = this;
    for (const other of cache.list())
      if (other.metadata.url === url && cache.isFree(other) && filter(other)) cache.evict(other);
  }
}

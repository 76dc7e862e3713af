import { DhtError, hasCode } from '../../shared/errors.ts';
import type { PackInfo } from '../client/packs-api.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import { PackCache } from './cache.ts';
import { Downloads, type Waiter } from './downloads.ts';
import type { CacheEntry } from './entry.ts';
import { listPacks, type ListedPack } from './listing.ts';
import { describePack } from './report.ts';
import { isIntact } from './verify.ts';

/** How often a download starts over because the cluster has replaced the pack. */
export const MAX_RESTARTS = 2;

/** Brings the cluster's packs into this machine's cache, and hands them out only when they are sound. */
export class MachinePacks {
  readonly cache: PackCache;
  private readonly downloads: Downloads;

  constructor(
    home: string,
    pool: ConnectionPool,
    readonly log: (line: string) => void,
  ) {
    this.cache = new PackCache(home, log);
    this.downloads = new Downloads(this.cache, pool, home, log);
  }

  /** Runs `work` while the pack is whole in the cache. Fails with NOT_FOUND if the cluster has replaced it. */
  use<T>(pack: ListedPack, waiter: Waiter, work: (entry: CacheEntry) => T | Promise<T>): Promise<T> {
    return this.cache.hold(pack.facts, async (entry) => {
      if (!(await this.check(entry, waiter))) await this.downloads.complete(entry, pack, waiter);
      return work(entry);
    });
  }

  /** Whether an entry that the caller holds is complete and undamaged. A damaged one is emptied. */
  async check(entry: CacheEntry, { signal, onProgress }: Waiter): Promise<boolean> {
    if (!entry.complete) return false;
    const { facts, state } = entry;
    onProgress({ phase: 'Checking the cached pack on this machine', bytes: facts.bytes });
    const files = { pack: entry.path('pack'), idx: entry.path('idx') };
    if (await isIntact(files, facts, signal).catch(() => signal.throwIfAborted())) return true;
    // Another clone may have found the damage first, and be mending it.
    if (entry.state.checks === state.checks) {
      this.log(`pack ${facts.id} of ${facts.url} was damaged in the cache, and is dropped`);
      entry.empty();
      this.cache.changed();
    }
    return false;
  }

  /** Downloads the repository's cached pack, whichever that is by now. */
  async download(waiter: Waiter, pin: boolean): Promise<PackInfo> {
    for (let restarts = 0; ; restarts++) {
      const pack = (await listPacks(waiter.connection, waiter.signal)).cached.at(0);
      if (!pack) throw new DhtError('pack-not-found', 'the repository has no cached pack; push to it first');
      try {
        return await this.use(pack, waiter, (entry) => {
          if (pin) this.cache.pin(entry, true);
          return describePack(pack.facts, pack.servesClones ? 'current' : 'stale', entry);
        });
      } catch (error) {
        if (!hasCode(error, 'NOT_FOUND') || restarts === MAX_RESTARTS) throw error;
      }
    }
  }
}

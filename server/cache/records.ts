// What the metadata store holds about a cached copy or a replica, besides its manifest.
import { DhtError, ignoring } from '../../shared/errors.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding } from '../backend/records.ts';
import { deleteRepository } from '../repository/catalog.ts';

export const CACHED = 'cached/';
export const CACHED_CHANGES = 'cached-changes/';

const SAVE_MS = 60_000;

type CopyTimes = Pick<stored.CachedCopy, 'usedMs' | 'confirmedMs'>;

/** A record that is missing or unreadable says that the copy was never used, so that copy is evicted first. */
export function timesIn(entry: Entry | undefined): CopyTimes {
  const record = entry && tryDecoding(() => decodeEntry(stored.CachedCopy, entry));
  const { usedMs = 0, confirmedMs = 0 } = record instanceof DhtError ? {} : (record ?? {});
  return { usedMs, confirmedMs };
}

/** When a copy was last used, and when it last matched its source. The nodes of a cluster share these in a record. */
export class UsageRecord implements CopyTimes {
  usedMs = 0;
  confirmedMs = 0;
  private savedMs = 0;

  /** The copy is deleted after `idleMs` without a use, so its uses are saved well within that. */
  constructor(
    private readonly meta: MetadataStore,
    private readonly key: string,
    private readonly idleMs = Infinity,
  ) {}

  /** Records a use. Only eviction depends on it, so it does not wait for the write. */
  touch(): void {
    this.usedMs = Date.now();
    if (this.usedMs - this.savedMs >= Math.min(SAVE_MS, this.idleMs / 4)) this.save().catch(() => {});
  }

  /** When the copy was last known to match its source, on any node. */
  async lastConfirmedMs(): Promise<number> {
    const saved = timesIn(await this.meta.get(this.key));
    return saved.confirmedMs && Math.max(saved.confirmedMs, this.confirmedMs);
  }

  /** Records that the copy is in use and matches its source now. */
  saveAsNew(): Promise<void> {
    this.usedMs = this.confirmedMs = Date.now();
    return this.save();
  }

  /** Raises the recorded times to at least these. */
  async save(): Promise<void> {
    const { meta, key } = this;
    this.savedMs = Date.now();
    for (let done = false; !done;) {
      const entry = await meta.get(key);
      const old = timesIn(entry);
      const value = encodeRecord(stored.CachedCopy, {
        usedMs: Math.max(old.usedMs, this.usedMs),
        confirmedMs: Math.max(old.confirmedMs, this.confirmedMs),
      });
      const expect = [{ key, revision: entry?.revision ?? 0 }];
      done = (await meta.transact({ expect, put: [{ key, value }] })) !== undefined;
    }
  }
}

/** Frees the copy's name at once. Its files stay until no request reads them. */
export async function deleteCopy(meta: MetadataStore, name: string): Promise<void> {
  await meta.transact({ expect: [], delete: [CACHED + name, CACHED_CHANGES + name] });
  await deleteRepository(meta, name).catch(ignoring('NOT_FOUND'));
}

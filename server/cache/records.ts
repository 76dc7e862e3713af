// What the metadata store holds about a cached copy, besides its manifest.
import { DhtError, ignoring } from '../../shared/errors.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding } from '../backend/records.ts';
import { deleteRepository } from '../repository/catalog.ts';

export const CACHED = 'cached/';
export const CACHED_CHANGES = 'cached-changes/';

export type CopyTimes = Pick<stored.CachedCopy, 'usedMs' | 'confirmedMs'>;

/** A record that is missing or unreadable says that the copy was never used, so that copy is evicted first. */
export function timesIn(entry: Entry | undefined): CopyTimes {
  const record = entry && tryDecoding(() => decodeEntry(stored.CachedCopy, entry));
  const { usedMs = 0, confirmedMs = 0 } = record instanceof DhtError ? {} : (record ?? {});
  return { usedMs, confirmedMs };
}

/** Raises the recorded times to at least these. */
export async function raiseTimes(meta: MetadataStore, name: string, times: CopyTimes): Promise<void> {
  const key = CACHED + name;
  for (let done = false; !done;) {
    const entry = await meta.get(key);
    const old = timesIn(entry);
    const value = encodeRecord(stored.CachedCopy, {
      usedMs: Math.max(old.usedMs, times.usedMs),
      confirmedMs: Math.max(old.confirmedMs, times.confirmedMs),
    });
    const expect = [{ key, revision: entry?.revision ?? 0 }];
    done = (await meta.transact({ expect, put: [{ key, value }] })) !== undefined;
  }
}

/** Frees the copy's name at once. Its files stay until no request reads them. */
export async function deleteCopy(meta: MetadataStore, name: string): Promise<void> {
  await meta.transact({ expect: [], delete: [CACHED + name, CACHED_CHANGES + name] });
  await deleteRepository(meta, name).catch(ignoring('NOT_FOUND'));
}

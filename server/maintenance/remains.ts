// The blobs of repositories that were deleted, or whose first push never finished.
import { MIRRORS, SYNCS } from '../mirror/records.ts';
import { DELETED, manifestKey } from '../repository/manifest.ts';
import { findName, nameKey, UNBORN } from '../repository/name-index.ts';
import type { Services } from '../services.ts';
import { decodeRecord, stored } from '../backend/records.ts';
import type { Entry } from '../backend/metadata-store.ts';
import { SCRUBS } from './scrub.ts';
import { deleteBlobs, isPinned, listBlobs } from './sweep.ts';

/** Each id is cleared on the second call that finds it, by when every node has reported its pins. */
export class Remains {
  private known = new Set<string>();

  constructor(private readonly services: Services) {}

  async clear(signal: AbortSignal): Promise<void> {
    const entries: Entry[] = [];
    for (const prefix of [UNBORN, DELETED])
      for await (const entry of this.services.meta.scan(prefix)) entries.push(entry);
    const due = entries.filter(({ key }) => this.known.has(key));
    this.known = new Set(entries.map(({ key }) => key));
    for (const entry of due) {
      const id = entry.key.slice(entry.key.indexOf('/') + 1);
      if (await isPinned(this.services, id, Infinity)) continue;
      if (entry.key.startsWith(UNBORN)) await this.abandon(id, entry);
      else await this.erase(id, signal);
    }
  }

  /** Frees the name. The swap of a first push expects it, and so can no longer succeed. */
  private async abandon(id: string, { key, value, revision }: Entry): Promise<void> {
    const { meta } = this.services;
    const { name } = decodeRecord(stored.Reservation, value, `the record ${key}`);
    const named = await findName(meta, name);
    const own = named?.id === id ? [named] : [];
    await meta.transact({
      expect: [{ key, revision }, { key: manifestKey(id), revision: 0 }, ...own],
      put: [{ key: DELETED + id, value: Buffer.alloc(0) }],
      delete: [key, ...own.map(() => nameKey(name))],
    });
  }

  private async erase(id: string, signal: AbortSignal): Promise<void> {
    await deleteBlobs(this.services, await listBlobs(this.services, id), signal);
    await this.services.meta.transact({
      expect: [],
      delete: [DELETED, SCRUBS, MIRRORS, SYNCS].map((prefix) => prefix + id),
    });
  }
}

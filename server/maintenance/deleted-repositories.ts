import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeRecord, stored } from '../backend/records.ts';
import { MIRRORS, SYNCS } from '../mirror/records.ts';
import { DELETED, manifestKey } from '../repository/manifest.ts';
import { findName, nameKey, RESERVED } from '../repository/name-index.ts';
import { SCRUBS } from './scrub.ts';
import type { Sweeper } from './sweep.ts';

/**
 * Deletes the stored files of repositories that were deleted, or whose first push never finished. It acts on an id in
 * the second run that finds it, because by then every node has reported its pins.
 */
export class DeletedRepositoryCleaner {
  private known = new Set<string>();

  constructor(
    private readonly meta: MetadataStore,
    private readonly sweeper: Sweeper,
  ) {}

  async run(signal: AbortSignal): Promise<void> {
    const entries: Entry[] = [];
    for (const prefix of [RESERVED, DELETED])
      for await (const entry of this.meta.scan(prefix)) entries.push(entry);
    const due = entries.filter(({ key }) => this.known.has(key));
    this.known = new Set(entries.map(({ key }) => key));
    for (const entry of due) {
      const id = entry.key.slice(entry.key.indexOf('/') + 1);
      if (await this.sweeper.isPinned(id)) continue;
      if (entry.key.startsWith(RESERVED)) await this.cancelReservation(id, entry);
      else await this.erase(id, signal);
    }
  }

  /** Frees the name. A first push that is still running expects the name, and so can no longer commit. */
  private async cancelReservation(id: string, { key, value, revision }: Entry): Promise<void> {
    const { meta } = this;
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
    await this.sweeper.deleteAll(id, signal);
    await this.meta.transact({
      expect: [],
      delete: [DELETED, SCRUBS, MIRRORS, SYNCS].map((prefix) => prefix + id),
    });
  }
}

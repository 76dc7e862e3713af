import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { existsSync, readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { removeFolder } from '../../platform/remove-folder.ts';
import { DhtError } from '../../shared/errors.ts';
import type { CacheUse } from '../client/packs-api.ts';
import { readJson, writeJson } from '../state/json-file.ts';
import { CacheEntry } from './entry.ts';
import { hashOf, type PackMetadata } from './listing.ts';

const DEFAULT_LIMIT = 10 * 1024 ** 3;
const SCRATCH_PREFIX = 'tmp-';

export function isCacheLimit(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** The size of a pack and its index: a table, then an id, a CRC and an offset for each object, then two checksums. */
function fullSize(metadata: PackMetadata): number {
  const { length } = hashOf(metadata);
  return metadata.bytes + 1032 + metadata.objects * (length + 8) + 2 * length;
}

/** An entry that is in use counts with the size that it will have when it is complete. */
function reservedBytes(entry: CacheEntry): number {
  return entry.users > 0 && !entry.complete ? fullSize(entry.metadata) : entry.diskBytes;
}

/**
 * The packs that this machine keeps, within a size limit. It loads them when the agent starts, and evicts the least
 * recently used. Only the agent that owns the home writes here, and each change is synchronous, so it needs no lock.
 */
export class PackCache {
  readonly events = new EventEmitter<{ change: [] }>().setMaxListeners(0);
  private readonly root: string;
  private readonly entries = new Map<string, CacheEntry>();
  private limit: number;

  constructor(
    home: string,
    private readonly log: (line: string) => void,
  ) {
    this.root = join(home, 'packs', 'v1');
    const { limit } = readJson(join(this.root, 'settings.json')) ?? {};
    this.limit = isCacheLimit(limit) ? limit : DEFAULT_LIMIT;
    try {
      for (const name of existsSync(this.root) ? readdirSync(this.root) : []) {
        if (name === 'settings.json') continue;
        const entry = CacheEntry.load(join(this.root, name));
        if (entry) this.entries.set(name, entry);
        else this.discard(join(this.root, name));
      }
    } catch (error) {
      log(`the pack cache cannot be read: ${DhtError.from(error).message}`);
    }
  }

  get use(): CacheUse {
    return { bytes: this.list().reduce((sum, entry) => sum + entry.diskBytes, 0), limit: this.limit };
  }

  /** Returns the entries, the most recently used first. */
  list(): CacheEntry[] {
    // The user may delete the cache at any time.
    for (const [id, entry] of this.entries)
      if (entry.users === 0 && !existsSync(entry.folder)) this.entries.delete(id);
    return [...this.entries.values()].sort((a, b) => b.state.lastUsed - a.state.lastUsed);
  }

  get(id: string): CacheEntry | undefined {
    return this.entries.get(id);
  }

  /** The entry whose id starts with what a user typed. */
  find(prefix: string): CacheEntry {
    const found = this.list().filter(({ metadata }) => prefix && metadata.id.startsWith(prefix));
    if (found.length === 1) return found[0];
    const data = { id: prefix };
    throw found.length > 1
      ? new DhtError('ambiguous-id', `several pack ids start with ${prefix}; give more digits`, data)
      : new DhtError('pack-not-found', `this machine has no pack "${prefix}"; see "git dht packs"`, data);
  }

  setLimit(limit: number): void {
    writeJson(join(this.root, 'settings.json'), { limit });
    this.limit = limit;
    this.trim();
  }

  pin(entry: CacheEntry, pinned: boolean): void {
    entry.update({ pinned });
    this.trim();
  }

  /** Runs `work` with the pack's entry, which is not evicted meanwhile. Fails with LIMIT if a new one cannot fit. */
  async hold<T>(metadata: PackMetadata, work: (entry: CacheEntry) => T | Promise<T>): Promise<T> {
    const { id } = metadata;
    const entry =
      this.get(id) ?? new CacheEntry(join(this.root, id), metadata, { pinned: false, lastUsed: 0 });
    if (entry.users === 0 && !entry.complete) this.requireRoom(entry);
    entry.update({ lastUsed: Date.now() });
    this.entries.set(id, entry);
    entry.users++;
    try {
      this.trim();
      return await work(entry);
    } finally {
      entry.users--;
      this.trim();
    }
  }

  isFree(entry: CacheEntry): boolean {
    return entry.users === 0 && !entry.state.pinned;
  }

  evict(entry: CacheEntry): void {
    const { id } = entry.metadata;
    const inUse = (message: string): DhtError => new DhtError('pack-in-use', message, { id });
    if (entry.state.pinned) throw inUse(`pack ${id} is pinned; unpin it first`);
    if (entry.users > 0) throw inUse(`a clone or download is using pack ${id}; evict it when that has ended`);
    this.discard(entry.folder);
    this.entries.delete(id);
    this.changed();
  }

  /** Returns an unused path inside the cache. The next agent removes whatever a killed one leaves there. */
  scratchPath(): string {
    return join(this.root, SCRATCH_PREFIX + randomUUID());
  }

  changed(): void {
    this.events.emit('change');
  }

  private requireRoom(wanted: CacheEntry): void {
    const kept = this.list().filter((entry) => entry !== wanted && !this.isFree(entry));
    if (kept.reduce((sum, entry) => sum + reservedBytes(entry), fullSize(wanted.metadata)) <= this.limit)
      return;
    const beside = kept.length > 0 ? ' beside those that are pinned or in use' : '';
    const message = `the pack does not fit in the cache${beside}; raise the limit with "git dht packs limit SIZE"`;
    throw new DhtError('cache-full', message, { limit: this.limit });
  }

  /** Evicts empty entries, and the least recently used until the rest fits. */
  private trim(): void {
    const entries = this.list().reverse();
    let total = entries.reduce((sum, entry) => sum + reservedBytes(entry), 0);
    for (const entry of entries.filter((candidate) => this.isFree(candidate))) {
      const { diskBytes } = entry;
      if (total <= this.limit && diskBytes > 0) continue;
      total -= diskBytes;
      this.evict(entry);
    }
    this.changed();
  }

  /** Frees the path at once, and deletes the files in the background. Clones have their own hard links to them. */
  private discard(path: string): void {
    const trash = this.scratchPath();
    if (existsSync(path)) renameSync(path, trash);
    removeFolder(trash).catch((error: unknown) =>
      this.log(`${trash} was not removed: ${DhtError.from(error).message}`),
    );
  }
}

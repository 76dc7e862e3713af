import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { existsSync, mkdirSync, readdirSync, renameSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { DhtError } from '../../shared/errors.ts';
import type { CacheUse } from '../client/packs-api.ts';
import { CacheEntry } from './entry.ts';
import { readJson, writeJson } from '../state/json-file.ts';
import { hashOf, type PackFacts } from './listing.ts';

const DEFAULT_LIMIT = 10 * 1024 ** 3;
const SCRATCH = 'tmp-';

export function isCacheLimit(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** The size of a pack and its index: a table, then an id, a CRC and an offset for each object, then two checksums. */
function fullSize(facts: PackFacts): number {
  const { length } = hashOf(facts);
  return facts.bytes + 1032 + facts.objects * (length + 8) + 2 * length;
}

/**
 * The packs that this machine keeps, within a size. Only the agent that holds the home writes here, and
 * each change of the set is one synchronous step, so it needs no lock.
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

  /** The most recently used first. */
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
    const found = this.list().filter(({ facts }) => prefix && facts.id.startsWith(prefix));
    if (found.length > 1)
      throw new DhtError('ambiguous-id', `several pack ids start with ${prefix}; give more digits`);
    if (found.length === 1) return found[0];
    throw new DhtError(
      'pack-not-found',
      `this machine has no pack "${prefix}"; list them with "git dht packs"`,
    );
  }

  setLimit(limit: number): void {
    mkdirSync(this.root, { recursive: true, mode: 0o700 });
    writeJson(join(this.root, 'settings.json'), { limit });
    this.limit = limit;
    this.trim();
  }

  pin(entry: CacheEntry, pinned: boolean): void {
    entry.update({ pinned });
    this.trim();
  }

  /** Runs `work` with the pack's entry, which is made if need be. Fails with LIMIT if the pack cannot fit. */
  async hold<T>(facts: PackFacts, work: (entry: CacheEntry) => Promise<T>): Promise<T> {
    const { id } = facts;
    const entry = this.get(id) ?? new CacheEntry(join(this.root, id), facts, { pinned: false, lastUsed: 0 });
    if (entry.users === 0 && !entry.complete) this.checkRoom(entry);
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

  /** Whether nothing stands in the way of evicting it. */
  isFree(entry: CacheEntry): boolean {
    return entry.users === 0 && !entry.state.pinned;
  }

  evict(entry: CacheEntry): void {
    const { id } = entry.facts;
    if (entry.state.pinned) throw new DhtError('pack-in-use', `pack ${id} is pinned; unpin it first`);
    if (entry.users > 0)
      throw new DhtError(
        'pack-in-use',
        `a clone or download is using pack ${id}; evict it when that has ended`,
      );
    this.discard(entry.folder);
    this.entries.delete(id);
    this.changed();
  }

  /** An unused path inside the cache. What a killed agent leaves there, the next one removes. */
  scratchPath(): string {
    return join(this.root, SCRATCH + randomUUID());
  }

  changed(): void {
    this.events.emit('change');
  }

  /** An entry in use counts as whole. */
  private claim(entry: CacheEntry): number {
    return entry.users > 0 && !entry.complete ? fullSize(entry.facts) : entry.diskBytes;
  }

  private checkRoom(wanted: CacheEntry): void {
    const kept = this.list().filter((entry) => entry !== wanted && !this.isFree(entry));
    if (kept.reduce((sum, entry) => sum + this.claim(entry), fullSize(wanted.facts)) <= this.limit) return;
    const beside = kept.length > 0 ? ' beside those that are pinned or in use' : '';
    throw new DhtError(
      'cache-full',
      `the pack does not fit in the cache${beside}; raise the limit with "git dht packs limit SIZE"`,
    );
  }

  /** Evicts empty entries, and the least recently used until the rest fits. */
  private trim(): void {
    const entries = this.list().reverse();
    let total = entries.reduce((sum, entry) => sum + this.claim(entry), 0);
    for (const entry of entries.filter((candidate) => this.isFree(candidate))) {
      const { diskBytes } = entry;
      if (total <= this.limit && diskBytes > 0) continue;
      total -= diskBytes;
      this.evict(entry);
    }
    this.changed();
  }

  /** The name goes at once. A clone has links of its own to the files. */
  private discard(path: string): void {
    const doomed = this.scratchPath();
    if (existsSync(path)) renameSync(path, doomed);
    rm(doomed, { recursive: true, force: true, maxRetries: 5 }).catch((error: unknown) =>
      this.log(`${doomed} was not removed: ${DhtError.from(error).message}`),
    );
  }
}

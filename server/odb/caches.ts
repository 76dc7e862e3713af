import { LRUCache } from 'lru-cache';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { GitObject } from '../../shared/git/object.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import { ReftableStack } from '../../shared/reftable/stack.ts';
import { isIntact, type NamedFile, type StoredFiles } from './stored-files.ts';

/** Roughly what an entry costs beyond its bytes. */
const ENTRY_OVERHEAD = 1024;

/** An LRU cache of decoded stored files, bounded by size. Concurrent misses share one read. */
class FileCache {
  hits = 0;
  misses = 0;
  private readonly entries: LRUCache<string, { value: object; bytes: Buffer }>;
  private readonly loading = new Map<string, Promise<object>>();

  constructor(readonly capacity: number) {
    this.entries = new LRUCache({ maxSize: capacity });
  }

  get bytes(): number {
    return this.entries.calculatedSize;
  }

  /** A key includes the kind of its file, so it always holds the same type. */
  peek<T extends object>(key: string): T | undefined {
    const value = this.entries.get(key)?.value;
    if (value) this.hits++;
    return value as T | undefined;
  }

  /** Returns the file as it is stored, not decoded. */
  peekBytes(key: string): Buffer | undefined {
    return this.entries.get(key)?.bytes;
  }

  load<T extends object>(key: string, read: () => Promise<Buffer>, decode: (bytes: Buffer) => T): Promise<T> {
    const cached = this.peek<T>(key) ?? (this.loading.get(key) as Promise<T> | undefined);
    if (cached) return Promise.resolve(cached);
    this.misses++;
    const loading = read()
      .then((bytes) => {
        const value = decode(bytes);
        // A file that is larger than the cache evicts all others, which beats reading it for every request.
        const size = Math.min(this.capacity, bytes.length + ENTRY_OVERHEAD);
        this.entries.set(key, { value, bytes }, { size });
        return value;
      })
      .finally(() => this.loading.delete(key));
    this.loading.set(key, loading);
    return loading;
  }

  /** Hashes one repository's entries again, drops those that have changed in memory, and returns their keys. */
  async dropDamaged(scope: string): Promise<string[]> {
    const slice = new TimeSlice();
    const damaged = [];
    for (const [key, { bytes }] of [...this.entries.entries()]) {
      if (!key.startsWith(`${scope}/`) || isIntact({ name: key.slice(key.lastIndexOf('/') + 1), bytes })) {
        if (slice.due) await slice.yield();
      } else if (this.entries.delete(key)) damaged.push(key);
    }
    return damaged;
  }
}

export interface CachedObject extends GitObject {
  /** How many deltas were applied to get it. */
  depth: number;
}

/** A node's caches of stored data. They are separate so that a large clone cannot evict the indexes. */
export class Caches {
  readonly chunks: FileCache;
  /** Pack indexes, bitmaps and reftables. */
  readonly tables: FileCache;
  /** Inflated objects, which are likely to be delta bases. */
  readonly objects: LRUCache<number, CachedObject>;
  /** Results that were computed from stored data, and are likely to be needed again. */
  private readonly derived: LRUCache<string, object>;

  constructor(bytes: number) {
    this.chunks = new FileCache(Math.ceil(bytes * 0.7));
    this.tables = new FileCache(Math.ceil(bytes * 0.19));
    const maxSize = Math.ceil(bytes * 0.08);
    this.objects = new LRUCache({ maxSize, sizeCalculation: ({ data }) => data.length + ENTRY_OVERHEAD });
    this.derived = new LRUCache({ maxSize: Math.ceil(bytes * 0.03) });
  }

  get bytes(): number {
    return this.chunks.bytes + this.tables.bytes + this.objects.calculatedSize + this.derived.calculatedSize;
  }

  get capacity(): number {
    return this.chunks.capacity + this.tables.capacity + this.objects.maxSize + this.derived.maxSize;
  }

  /** A key includes the kind of its value, so it always holds the same type. */
  recall<T extends object>(key: string): T | undefined {
    return this.derived.get(key) as T | undefined;
  }

  /** `value` must depend on nothing but the key. */
  keep<T extends object>(key: string, value: T, bytes: number): T {
    this.derived.set(key, value, { size: key.length + bytes + ENTRY_OVERHEAD / 2 });
    return value;
  }

  dropDerived(): void {
    this.objects.clear();
    this.derived.clear();
  }
}

/** One repository's stored files, read through the node's caches. */
export interface Storage {
  files: StoredFiles;
  caches: Caches;
  /** The prefix of its cache keys, so that no repository can read another's entries. */
  scope: string;
}

export function cacheKey({ scope }: Storage, name: string): string {
  return `${scope}/${name}`;
}

/** Reads a pack index, bitmaps or a reftable through the cache. */
export function loadTable<T extends object>(
  storage: Storage,
  name: string,
  decode: (bytes: Buffer) => T,
): Promise<T> {
  return storage.caches.tables.load(cacheKey(storage, name), () => storage.files.get(name), decode);
}

export async function loadStack(storage: Storage, names: readonly string[]): Promise<ReftableStack> {
  const tables = names.map((name) => loadTable(storage, name, (bytes) => new Reftable(bytes)));
  return new ReftableStack(await Promise.all(tables));
}

/** Serves a worker thread from the node's caches where it can. The thread cannot reach them by itself. */
export function cachedFiles(storage: Storage): StoredFiles {
  const { tables, chunks } = storage.caches;
  return {
    async get(name) {
      const key = cacheKey(storage, name);
      return tables.peekBytes(key) ?? chunks.peekBytes(key) ?? storage.files.get(name);
    },
    put: (file) => storage.files.put(file),
  };
}

/** Returns a view in which the `pending` files can be read although they are not stored yet. */
export function withPending(storage: Storage, pending: readonly NamedFile[]): Storage {
  const get = async (name: string): Promise<Buffer> =>
    pending.find((file) => file.name === name)?.bytes ?? storage.files.get(name);
  return { ...storage, files: { get, put: (file) => storage.files.put(file) } };
}

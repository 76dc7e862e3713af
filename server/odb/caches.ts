import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { ignoring } from '../../shared/errors.ts';
import type { GitObject } from '../../shared/git/object.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import { ReftableStack } from '../../shared/reftable/stack.ts';
import { Chunk } from './chunk.ts';
import { fileKey, type PageCache } from './page-cache.ts';
import { isIntact, type NamedFile, type StoredFiles } from './stored-files.ts';

/** Roughly what a decoded file, and any other entry, costs beyond its bytes. */
const FILE_OVERHEAD = 2048;
const ENTRY_OVERHEAD = 320;
const MAX_FILE_SHARE = 0.7;
/** How many chunks one thread reads at a time. */
const CONCURRENT_CHUNKS = 8;

/** An LRU cache of decoded stored files, bounded by size. Concurrent misses share one read. */
class FileCache {
  private readonly entries: LRUCache<string, { value: object; bytes: Buffer }>;
  private readonly loading = new Map<string, Promise<object>>();

  constructor(
    readonly capacity: number,
    private readonly counters: PageCache,
  ) {
    this.entries = new LRUCache({ maxSize: capacity });
  }

  get bytes(): number {
    return this.entries.calculatedSize;
  }

  /** A key includes the kind of its file, so it always holds the same type. */
  peek<T extends object>(key: string): T | undefined {
    const value = this.entries.get(key)?.value;
    if (value) this.counters.count('hits');
    return value as T | undefined;
  }

  /** Returns the file as it is stored, not decoded. */
  peekBytes(key: string): Buffer | undefined {
    return this.entries.get(key)?.bytes;
  }

  load<T extends object>(
    key: string,
    read: () => Promise<Buffer>,
    decode: (bytes: Buffer) => T | Promise<T>,
  ): Promise<T> {
    const cached = this.peek<T>(key);
    if (cached) return Promise.resolve(cached);
    const shared = this.loading.get(key) as Promise<T> | undefined;
    if (shared) return join(shared, () => this.load(key, read, decode));
    this.counters.count('misses');
    const loading = read()
      .then(async (bytes) => {
        const value = await decode(bytes);
        // A file that is too large for the cache is kept beside the others, which beats reading it for every request.
        const size = Math.ceil(Math.min(this.capacity * MAX_FILE_SHARE, bytes.length + FILE_OVERHEAD));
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

/** Shares another request's read. In a worker thread that read ends when its request does, and is then made again. */
async function join<T>(shared: Promise<T>, again: () => Promise<T>): Promise<T> {
  return (await shared.catch(ignoring('CANCELLED'))) ?? again();
}

export interface CachedObject extends GitObject {
  /** How many deltas were applied to get it. */
  depth: number;
}

/** How many bytes each of a thread's own caches may hold. */
export type CacheSizes = Record<'tables' | 'objects' | 'derived', number>;

/** One thread's caches of stored data, and the page cache that it shares with the node's other threads. */
export class Caches {
  /** Reftables, and the records of indexes and bitmaps. */
  readonly tables: FileCache;
  /** Inflated objects, which are likely to be delta bases. */
  readonly objects: LRUCache<number, CachedObject>;
  /** Results that were computed from stored data, and are likely to be needed again. */
  private readonly derived: LRUCache<string, object>;
  private readonly loadingChunks = new Map<string, Promise<Chunk>>();
  private readonly limitChunks = pLimit(CONCURRENT_CHUNKS);

  constructor(
    readonly pages: PageCache,
    sizes: CacheSizes,
  ) {
    this.tables = new FileCache(Math.ceil(sizes.tables), pages);
    const maxSize = Math.ceil(sizes.objects);
    this.objects = new LRUCache({ maxSize, sizeCalculation: ({ data }) => data.length + ENTRY_OVERHEAD });
    this.derived = new LRUCache({ maxSize: Math.ceil(sizes.derived) });
  }

  get bytes(): number {
    return (
      this.pages.usedBytes + this.tables.bytes + this.objects.calculatedSize + this.derived.calculatedSize
    );
  }

  get capacity(): number {
    return this.pages.capacity + this.tables.capacity + this.objects.maxSize + this.derived.maxSize;
  }

  /** Reads a chunk into the page cache, and returns it. Concurrent calls share one read. */
  loadChunk(name: string, files: StoredFiles): Promise<Chunk> {
    let loading = this.loadingChunks.get(name);
    if (loading) return join(loading, () => this.loadChunk(name, files));
    this.pages.count('misses');
    loading = this.limitChunks(async () => this.keepChunk({ name, bytes: await files.get(name) })).finally(
      () => this.loadingChunks.delete(name),
    );
    this.loadingChunks.set(name, loading);
    return loading;
  }

  keepChunk({ name, bytes }: NamedFile): Chunk {
    const chunk = Chunk.decode(bytes);
    this.pages.write(fileKey(name), 0, chunk.cached);
    return chunk;
  }

  /** A key includes the kind of its value, so it always holds the same type. */
  recall<T extends object>(key: string): T | undefined {
    return this.derived.get(key) as T | undefined;
  }

  /** `value` must depend on nothing but the key. */
  keep<T extends object>(key: string, value: T, bytes: number): T {
    this.derived.set(key, value, { size: key.length + bytes + ENTRY_OVERHEAD });
    return value;
  }

  dropDerived(): void {
    this.objects.clear();
    this.derived.clear();
    this.pages.advance('contents');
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

/** Reads a reftable, or the record of an index or of bitmaps, through the cache. */
export function loadTable<T extends object>(
  storage: Storage,
  name: string,
  decode: (bytes: Buffer) => T | Promise<T>,
): Promise<T> {
  return storage.caches.tables.load(cacheKey(storage, name), () => storage.files.get(name), decode);
}

export async function loadStack(storage: Storage, names: readonly string[]): Promise<ReftableStack> {
  const tables = names.map((name) => loadTable(storage, name, (bytes) => new Reftable(bytes)));
  return new ReftableStack(await Promise.all(tables));
}

/** Reads from this thread's cache where it can. A worker thread cannot reach that by itself. */
export function cachedFiles(storage: Storage): StoredFiles {
  const get = async (name: string): Promise<Buffer> =>
    storage.caches.tables.peekBytes(cacheKey(storage, name)) ?? storage.files.get(name);
  return { ...storage.files, get };
}

/** Returns a view in which the `pending` files can be read although they are not stored yet. */
export function withPending(storage: Storage, pending: readonly NamedFile[]): Storage {
  const get = async (name: string): Promise<Buffer> =>
    pending.find((file) => file.name === name)?.bytes ?? storage.files.get(name);
  return { ...storage, files: { ...storage.files, get } };
}

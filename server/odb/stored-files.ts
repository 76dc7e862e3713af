import { createHash, randomUUID } from 'node:crypto';
import pLimit from 'p-limit';
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { ChunkStore } from '../backend/chunk-store.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { LocalFile } from '../backend/local-file.ts';

/** How many files of pages are copied to the disk cache at a time. */
const CONCURRENT_COPIES = 16;
const copying = pLimit(CONCURRENT_COPIES);
/** The copies that are being made, by key, so that requests which arrive meanwhile share them. */
const copies = new WeakMap<DiskCache, Map<string, Promise<LocalFile>>>();

export interface NamedFile {
  name: string;
  bytes: Buffer;
}

/** The part of the chunk store that belongs to one repository. */
export interface StoredFiles {
  get(name: string): Promise<Buffer>;
  put(file: NamedFile): Promise<void>;
  /** Where files of pages are on this machine's disk. Those of a remote store are copied to the disk cache first. */
  locate(names: readonly string[]): Promise<LocalFile[]>;
}

/**
 * Names a file by its hash. Garbage collection relies on no name being used twice, so a name gets a random suffix.
 * Chunks need none, because they contain a salt.
 */
export function namedFile(
  kind: 'chunk' | 'index' | 'bitmaps' | 'pages' | 'ref',
  bytes: Uint8Array,
): NamedFile {
  const salt = kind === 'chunk' ? '' : `-${randomUUID().slice(-12)}`;
  return { name: `${sha256(bytes)}${salt}.${kind}`, bytes: asBuffer(bytes) };
}

/** The files under a key prefix. Each read checks the content against the hash in the name. */
export function filesUnder(store: ChunkStore, prefix: () => Promise<string>, disk?: DiskCache): StoredFiles {
  async function read(key: string, name: string): Promise<Buffer> {
    // The first read may have been damaged in transit.
    for (let attempt = 0; attempt < 2; attempt++) {
      const bytes = await store.get(key).catch(asMissing(key));
      if (isIntact({ name, bytes })) return bytes;
    }
    throw damagedFile(key, 'damaged');
  }

  async function copy(cache: DiskCache, key: string, name: string): Promise<LocalFile> {
    await copying(async () => cache.put(key, await read(key, name)));
    const file = await cache.localFile(key);
    if (file) return file;
    throw new DhtError('store-unavailable', `the disk cache has lost ${key}`, { advice: 'try again' });
  }

  async function locate(key: string, name: string): Promise<LocalFile> {
    const file = await (disk ?? store).localFile(key).catch(asMissing(key));
    if (file) return file;
    if (!disk) throw new Error('a remote chunk store is read without a disk cache');
    const running = copies.get(disk) ?? new Map<string, Promise<LocalFile>>();
    copies.set(disk, running);
    if (!running.has(key))
      running.set(
        key,
        copy(disk, key, name).finally(() => running.delete(key)),
      );
    return running.get(key)!;
  }

  return {
    async get(name) {
      const key = `${await prefix()}/${name}`;
      const cached = await disk?.get(key);
      if (cached && isIntact({ name, bytes: cached })) return cached;
      if (cached) await disk?.delete(key);
      const bytes = await read(key, name);
      // The request needs no copy, so a full disk does not fail it.
      await disk?.put(key, bytes).catch(() => {});
      return bytes;
    },
    async put({ name, bytes }) {
      const key = `${await prefix()}/${name}`;
      await Promise.all([store.put(key, bytes), disk?.put(key, bytes).catch(() => {})]);
    },
    async locate(names) {
      const id = await prefix();
      return Promise.all(names.map((name) => locate(`${id}/${name}`, name)));
    },
  };
}

export function isIntact({ name, bytes }: NamedFile): boolean {
  return name.startsWith(sha256(bytes));
}

function sha256(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex');
}

function asMissing(key: string): (error: unknown) => never {
  return (error) => {
    throw hasCode(error, 'NOT_FOUND') ? damagedFile(key, 'missing') : error;
  };
}

export function damagedFile(key: string, state: 'damaged' | 'missing'): DhtError {
  const message = `the stored file ${key} is ${state}; restore it from a backup`;
  return new DhtError('damaged-stored-data', message, { key });
}

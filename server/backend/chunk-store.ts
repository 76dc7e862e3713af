import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Engine } from './engine.ts';
import type { LocalFile } from './local-file.ts';

export interface ByteRange {
  offset: number;
  length: number;
}

export interface StoredFile {
  key: string;
  size: number;
  modified: Date;
}

/** Stores immutable files. A key is made of lower-case letters, digits, `.` and `-`, in parts joined by `/`. */
export interface ChunkStore {
  readonly engine: Engine;

  /** Resolves once the file is durable. A reader sees all of it or nothing. Putting it again is harmless. */
  put(key: string, bytes: Uint8Array): Promise<void>;

  /** Fails with NOT_FOUND for an absent key. A range is cut off at the end of the file. */
  get(key: string, range?: ByteRange): Promise<Buffer>;

  /** Where the file is, if the store is on this machine's disk. Fails with NOT_FOUND for an absent key. */
  localFile(key: string): Promise<LocalFile | undefined>;
  /** Succeeds also if the key is absent. */
  delete(key: string): Promise<void>;

  /** Lists the files whose keys start with `prefix`, in key order. */
  list(prefix: string): AsyncIterable<StoredFile>;

  /**
   * Deletes for good what the store still keeps of deleted files under `prefix`, as a bucket with versioning does.
   * Resolves to a warning if the store does not tell whether it keeps any.
   */
  eraseDeleted(prefix: string): Promise<string | undefined>;

  close(): Promise<void>;
}

const MAX_KEY_LENGTH = 512;
/** A part has no dot at either end. That rules out `.` and `..`, and Windows would drop a final dot. */
const PART = /^(?!\.)[a-z0-9.-]{1,200}(?<!\.)$/;
const WINDOWS_DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/;

/** Whether every engine, on every system, can store a file under `key`. */
export function isChunkKey(key: string): boolean {
  return key.length <= MAX_KEY_LENGTH && key.split('/').every((p) => PART.test(p) && !WINDOWS_DEVICE.test(p));
}

/** Whether any key can start with `prefix`, as far as its folders go. An engine may refuse to list any other. */
export function isChunkPrefix(prefix: string): boolean {
  return !prefix.includes('/') || isChunkKey(prefix.slice(0, prefix.lastIndexOf('/')));
}

export function checkChunkKey(key: string): void {
  if (isChunkKey(key)) return;
  const advice = 'use portable file names of a-z, 0-9, "." and "-", joined by "/"';
  throw new DhtError('invalid-store-request', `"${printable(key)}" is not a chunk key: ${advice}`, { key });
}

export function checkRange({ offset, length }: ByteRange): void {
  if ([offset, length].every((bound) => Number.isSafeInteger(bound) && bound >= 0)) return;
  const message = `offset ${offset} and length ${length} must be whole numbers and not negative`;
  throw new DhtError('invalid-store-request', message, { offset, length });
}

/** Counts the reads and writes of a store, for the metrics. */
export class CountedChunkStore implements ChunkStore {
  readonly engine: Engine;
  reads = 0;
  writes = 0;

  constructor(private readonly store: ChunkStore) {
    this.engine = store.engine;
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    this.writes++;
    return this.store.put(key, bytes);
  }

  get(key: string, range?: ByteRange): Promise<Buffer> {
    this.reads++;
    return this.store.get(key, range);
  }

  localFile(key: string): Promise<LocalFile | undefined> {
    return this.store.localFile(key);
  }

  delete(key: string): Promise<void> {
    return this.store.delete(key);
  }

  list(prefix: string): AsyncIterable<StoredFile> {
    return this.store.list(prefix);
  }

  eraseDeleted(prefix: string): Promise<string | undefined> {
    return this.store.eraseDeleted(prefix);
  }

  close(): Promise<void> {
    return this.store.close();
  }
}

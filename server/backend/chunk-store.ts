import type { Engine } from './engine.ts';

export interface ByteRange {
  offset: number;
  length: number;
}

export interface StoredFile {
  key: string;
  size: number;
  modified: Date;
}

/** Immutable blobs. A key is made of lower-case letters, digits, `.` and `-`, in parts joined by `/`. */
export interface ChunkStore {
  readonly engine: Engine;

  /** Resolves once the blob is durable. A reader sees all of it or none. Putting it again is harmless. */
  put(key: string, bytes: Uint8Array): Promise<void>;

  /** Fails with NOT_FOUND for an absent key. A range is cut off at the end of the blob. */
  get(key: string, range?: ByteRange): Promise<Buffer>;

  /** An absent key is no error. */
  delete(key: string): Promise<void>;

  /** The blobs whose keys start with `prefix`, in key order. */
  list(prefix: string): AsyncIterable<StoredFile>;

  close(): Promise<void>;
}

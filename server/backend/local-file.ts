import { closeSync, openSync, readSync } from 'node:fs';
import { decryptRange, ENCRYPTION_HEADER_BYTES } from './keyring.ts';

/** Where a stored file is on this machine's disk. It can be passed to another thread. */
export interface LocalFile {
  path: string;
  /** The file's own key, if it is encrypted. */
  key?: Uint8Array;
}

/**
 * Reads a part of a file, and blocks meanwhile. `offset` is a multiple of 16. The result is cut off at the end of the
 * file, and is not authenticated, so the caller must verify it. It may be `buffer` itself.
 */
export function readLocalRange({ path, key }: LocalFile, offset: number, buffer: Buffer): Buffer {
  const file = openSync(path, 'r');
  try {
    const length = readSync(file, buffer, 0, buffer.length, offset + (key ? ENCRYPTION_HEADER_BYTES : 0));
    const bytes = length === buffer.length ? buffer : buffer.subarray(0, length);
    return key ? decryptRange(key, offset, bytes) : bytes;
  } finally {
    closeSync(file);
  }
}

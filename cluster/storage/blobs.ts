import { createHash } from 'node:crypto';
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { ChunkStore } from '../store/chunk-store.ts';

export interface NamedBlob {
  name: string;
  bytes: Buffer;
}

/** The part of the chunk store that belongs to one repository. */
export interface Blobs {
  get(name: string): Promise<Buffer>;
  put(blob: NamedBlob): Promise<void>;
}

export function namedBlob(kind: 'chunk' | 'index' | 'bitmaps' | 'ref', bytes: Uint8Array): NamedBlob {
  return { name: `${sha256(bytes)}.${kind}`, bytes: asBuffer(bytes) };
}

/** Blobs under a key prefix, verified against their names as they are read. */
export function blobsUnder(store: ChunkStore, prefix: () => Promise<string>): Blobs {
  return {
    async get(name) {
      const key = `${await prefix()}/${name}`;
      const bytes = await store.get(key).catch((error: unknown) => {
        throw hasCode(error, 'NOT_FOUND') ? lost(key, 'missing') : error;
      });
      if (!name.startsWith(sha256(bytes))) throw lost(key, 'damaged');
      return bytes;
    },
    put: async ({ name, bytes }) => store.put(`${await prefix()}/${name}`, bytes),
  };
}

function sha256(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex');
}

function lost(key: string, state: string): DhtError {
  return new DhtError('CORRUPT', `the stored blob ${key} is ${state}; restore it from a backup`);
}

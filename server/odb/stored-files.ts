import { createHash, randomBytes } from 'node:crypto';
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { ChunkStore } from '../backend/chunk-store.ts';

export interface NamedFile {
  name: string;
  bytes: Buffer;
}

/** The part of the chunk store that belongs to one repository. */
export interface StoredFiles {
  get(name: string): Promise<Buffer>;
  put(blob: NamedFile): Promise<void>;
}

/** No name is given twice, which sweeps rely on. Chunks are salted, and an index names its chunks. */
export function namedFile(kind: 'chunk' | 'index' | 'bitmaps' | 'ref', bytes: Uint8Array): NamedFile {
  const salt = kind === 'ref' || kind === 'bitmaps' ? `-${randomBytes(6).toString('hex')}` : '';
  return { name: `${sha256(bytes)}${salt}.${kind}`, bytes: asBuffer(bytes) };
}

/** Blobs under a key prefix, verified against their names as they are read. */
export function filesUnder(store: ChunkStore, prefix: () => Promise<string>): StoredFiles {
  return {
    async get(name) {
      const key = `${await prefix()}/${name}`;
      // The first read may have been damaged on its way.
      for (let attempt = 0; attempt < 2; attempt++) {
        const bytes = await store.get(key).catch((error: unknown) => {
          throw hasCode(error, 'NOT_FOUND') ? lost(key, 'missing') : error;
        });
        if (isIntact({ name, bytes })) return bytes;
      }
      throw lost(key, 'damaged');
    },
    put: async ({ name, bytes }) => store.put(`${await prefix()}/${name}`, bytes),
  };
}

export function isIntact({ name, bytes }: NamedFile): boolean {
  return name.startsWith(sha256(bytes));
}

function sha256(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex');
}

function lost(key: string, state: string): DhtError {
  return new DhtError('damaged-stored-data', `the stored blob ${key} is ${state}; restore it from a backup`);
}

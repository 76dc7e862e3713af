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
  put(file: NamedFile): Promise<void>;
}

/**
 * Names a file by its hash. Garbage collection relies on no name being used twice, so reftables and bitmaps get a
 * random suffix. Chunks need none because they contain a salt, and an index contains the names of its chunks.
 */
export function namedFile(kind: 'chunk' | 'index' | 'bitmaps' | 'ref', bytes: Uint8Array): NamedFile {
  const salt = kind === 'ref' || kind === 'bitmaps' ? `-${randomBytes(6).toString('hex')}` : '';
  return { name: `${sha256(bytes)}${salt}.${kind}`, bytes: asBuffer(bytes) };
}

/** The files under a key prefix. Each read checks the content against the hash in the name. */
export function filesUnder(store: ChunkStore, prefix: () => Promise<string>): StoredFiles {
  return {
    async get(name) {
      const key = `${await prefix()}/${name}`;
      // The first read may have been damaged in transit.
      for (let attempt = 0; attempt < 2; attempt++) {
        const bytes = await store.get(key).catch((error: unknown) => {
          throw hasCode(error, 'NOT_FOUND') ? damagedFile(key, 'missing') : error;
        });
        if (isIntact({ name, bytes })) return bytes;
      }
      throw damagedFile(key, 'damaged');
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

function damagedFile(key: string, state: string): DhtError {
  const message = `the stored file ${key} is ${state}; restore it from a backup`;
  return new DhtError('damaged-stored-data', message, { key });
}

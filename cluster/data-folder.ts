import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { printable } from '../shared/bytes.ts';
import { DhtError, hasCode } from '../shared/errors.ts';
import type { ChunkStore } from './store/chunk-store.ts';
import { FileChunkStore } from './store/file-chunk-store.ts';
import { LmdbMetadataStore } from './store/lmdb-metadata-store.ts';
import type { MetadataStore } from './store/metadata-store.ts';

export interface DataFolder {
  meta: MetadataStore;
  chunks: ChunkStore;
  scratch: string;
  close(): Promise<void>;
}

/** Opens the embedded stores in a folder, which several nodes of one machine may share. */
export async function openDataFolder(directory: string): Promise<DataFolder> {
  const scratchRoot = join(directory, 'scratch');
  await mkdir(scratchRoot, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    const reason = printable(DhtError.from(cause).message);
    throw new DhtError(
      'INVALID',
      `cannot use the data folder (${reason}); give --data a folder you can write to`,
    );
  });
  for (const name of await readdir(scratchRoot)) {
    const owner = /^node-(\d+)-\w{6}$/.exec(name)?.[1];
    if (owner && isGone(Number(owner))) await rm(join(scratchRoot, name), { recursive: true, force: true });
  }
  const meta = await LmdbMetadataStore.open(join(directory, 'meta'));
  const chunks = await FileChunkStore.open(join(directory, 'chunks'));
  const scratch = await mkdtemp(join(scratchRoot, `node-${process.pid}-`));
  return {
    meta,
    chunks,
    scratch,
    async close() {
      await Promise.all([meta.close(), chunks.close(), rm(scratch, { recursive: true, force: true })]);
    },
  };
}

function isGone(pid: number): boolean {
  try {
    // In a container, each start has the id of the one before.
    return pid === process.pid || !process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, 'ESRCH');
  }
}

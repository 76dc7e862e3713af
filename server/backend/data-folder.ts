import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Stores } from './installation.ts';
import { FileChunkStore } from './files/chunk-store.ts';
import { LmdbMetadataStore } from './lmdb/metadata-store.ts';

/** Opens the embedded stores in a folder, which several nodes of one machine may share. */
export async function openDataFolder(directory: string): Promise<Stores> {
  await makeFolder(directory);
  return {
    meta: await LmdbMetadataStore.open(join(directory, 'meta')),
    chunks: await FileChunkStore.open(join(directory, 'chunks')),
  };
}

/** Makes a folder of this process's own in a data folder, and removes those of dead nodes. */
export async function makeScratch(directory: string): Promise<string> {
  const root = join(directory, 'scratch');
  await makeFolder(root);
  for (const name of await readdir(root)) {
    const owner = /^node-(\d+)-\w{6}$/.exec(name)?.[1];
    if (owner && isGone(Number(owner))) await rm(join(root, name), { recursive: true, force: true });
  }
  return mkdtemp(join(root, `node-${process.pid}-`));
}

async function makeFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    const reason = printable(DhtError.from(cause).message);
    throw new DhtError(
      'invalid-setting',
      `cannot use the data folder (${reason}); give --data a folder you can write to`,
    );
  });
}

function isGone(pid: number): boolean {
  try {
    // In a container, each start has the id of the one before.
    return pid === process.pid || !process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, 'ESRCH');
  }
}

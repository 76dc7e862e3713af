import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { FileChunkStore } from './files/chunk-store.ts';
import type { Stores } from './installation.ts';
import { LmdbMetadataStore } from './lmdb/metadata-store.ts';
import { isRunning } from './local-disk.ts';

/** Opens the embedded stores in a folder, which several nodes of one machine may share. */
export async function openDataFolder(directory: string): Promise<Stores> {
  await makeFolder(directory);
  return {
    meta: await LmdbMetadataStore.open(join(directory, 'meta')),
    chunks: await FileChunkStore.open(join(directory, 'chunks')),
  };
}

/** Creates this process's scratch folder in a data folder, and removes those that dead nodes left there. */
export async function makeScratch(directory: string): Promise<string> {
  const root = join(directory, 'scratch');
  await makeFolder(root);
  const names = await readdir(root);
  for (const name of names) {
    const owner = /^node-(\d+)-\w{6}$/.exec(name)?.[1];
    // In a container, a restarted node has the same process id as before.
    if (owner && (Number(owner) === process.pid || !isRunning(Number(owner))))
      await rm(join(root, name), { recursive: true, force: true });
  }
  return mkdtemp(join(root, `node-${process.pid}-`));
}

async function makeFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    const problem = `cannot use the data folder (${printable(DhtError.from(cause).message)})`;
    throw new DhtError('invalid-setting', `${problem}; give --data a folder you can write to`, { path });
  });
}

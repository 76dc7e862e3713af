import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, utimes } from 'node:fs/promises';
import { join } from 'node:path';
import { removeFolder } from '../../platform/remove-folder.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { FileChunkStore } from './files/chunk-store.ts';
import type { Stores } from './installation.ts';
import { LmdbMetadataStore } from './lmdb/metadata-store.ts';
import { OWNER, removeAbandoned } from './temporary-files.ts';

/** How often a node shows that its scratch folder is still in use. */
const RENEWAL_MS = 60_000;

/** Opens the embedded stores in a folder, which several nodes of one machine may share. */
export async function openDataFolder(directory: string): Promise<Stores> {
  await makeFolder(directory);
  return {
    meta: await LmdbMetadataStore.open(join(directory, 'meta')),
    chunks: await FileChunkStore.open(join(directory, 'chunks')),
  };
}

export function holdsStores(directory: string): boolean {
  return existsSync(join(directory, 'meta'));
}

/** Lends `work` a scratch folder of its own in a data folder. Meanwhile it removes those that dead nodes have left. */
export async function withScratch<T>(directory: string, work: (scratch: string) => Promise<T>): Promise<T> {
  const root = join(directory, 'scratch');
  await makeFolder(root);
  await removeAbandoned(root);
  const scratch = await mkdtemp(join(root, `${OWNER}-`));
  const renew = async (): Promise<void> => {
    await utimes(scratch, new Date(), new Date());
    await removeAbandoned(root);
  };
  const timer = setInterval(() => void renew().catch(() => {}), RENEWAL_MS).unref();
  try {
    return await work(scratch);
  } finally {
    clearInterval(timer);
    await removeFolder(scratch);
  }
}

async function makeFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    const problem = `cannot use the data folder (${printable(DhtError.from(cause).message)})`;
    throw new DhtError('invalid-setting', `${problem}; give --data a folder you can write to`, { path });
  });
}

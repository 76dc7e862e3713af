import { resolve } from 'node:path';
import type { Command } from 'commander';
import { DhtError } from '../../shared/errors.ts';
import { openDataFolder, type DataFolder } from '../data-folder.ts';

export interface StoreFlags {
  data: string;
}

export function addStoreOptions(command: Command): Command {
  return command.requiredOption('--data <folder>', 'where the repositories are stored');
}

export async function withStores(
  flags: StoreFlags,
  work: (stores: DataFolder) => Promise<void>,
): Promise<void> {
  if (flags.data === '') throw new DhtError('INVALID', '--data is empty; give it a folder');
  const stores = await openDataFolder(resolve(flags.data));
  try {
    await work(stores);
  } finally {
    await stores.close();
  }
}

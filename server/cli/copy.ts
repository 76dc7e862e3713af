import type { Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { count, size } from '../../shared/format.ts';
import { copyInstallation } from '../service/copy.ts';
import { addStoreOptions, invalidSetting, withStores, type StoreFlags } from './stores.ts';

type CopyFlags = StoreFlags & { [Flag in keyof StoreFlags as `to${Capitalize<Flag>}`]: string };

export function addCopy(program: Command): void {
  addStoreOptions(addStoreOptions(program.command('copy')), 'to')
    .description('copy all repositories and tokens to empty stores, and verify them: a move, or a backup')
    .action(async (flags: CopyFlags) => {
      const { toData: data, toMeta: meta, toChunks: chunks, toS3Endpoint: s3Endpoint, toKeys: keys } = flags;
      if (!data && !(meta && chunks))
        throw invalidSetting('give a folder with --to-data, or both --to-meta and --to-chunks');
      const { repositories, files, bytes } = await withStores(flags, (from) =>
        withStores({ data, meta, chunks, s3Endpoint, keys }, (to) =>
          copyInstallation(from, to, (name) => console.error(printable(name))),
        ),
      );
      const what = count(repositories, 'repository', 'repositories');
      console.log(`Copied and verified ${what}: ${count(files, 'stored file')}, ${size(bytes)}.`);
    });
}

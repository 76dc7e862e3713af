import type { Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { count, size } from '../../shared/format.ts';
import { copyInstallation } from '../service/copy.ts';
import { addStoreOptions, checkStoreFlags, refuseNew, withStores, type StoreFlags } from './stores.ts';

type CopyFlags = StoreFlags & { [Flag in keyof StoreFlags as `to${Capitalize<Flag>}`]: string };

export function addCopy(program: Command): void {
  addStoreOptions(addStoreOptions(program.command('copy')), 'to')
    .description('copy all repositories and tokens to empty stores, and verify them: a move, or a backup')
    .action(async (flags: CopyFlags) => {
      const { toData: data, toMeta: meta, toChunks: chunks, toS3Endpoint: s3Endpoint, toKeys: keys } = flags;
      const destination = { data, meta, chunks, s3Endpoint, keys };
      checkStoreFlags(destination, 'to-');
      const { repositories, files, bytes, damaged } = await withStores(flags, refuseNew, (from) =>
        withStores(
          destination,
          () => {},
          (to) => copyInstallation(from, to, (name) => console.error(printable(name))),
        ),
      );
      const what = count(repositories, 'repository', 'repositories');
      console.log(`Copied and verified ${what}: ${count(files, 'stored file')}, ${size(bytes)}.`);
      for (const problem of damaged) console.error(printable(`Not copied: ${problem}`));
      if (damaged.length > 0)
        throw new DhtError(
          'damaged-stored-data',
          'the copy lacks what is damaged; keep the backups that still have it',
        );
    });
}

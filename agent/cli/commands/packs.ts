import type { Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import { count, size } from '../../../shared/format.ts';
import { print, printJson } from '../output.ts';
import { cacheLine, packLines, repositoryPackLines } from '../pack-report.ts';
import { withProgress } from '../progress-line.ts';
import { scopeOf } from '../scope.ts';
import { withAgent } from '../session.ts';

/** Units are powers of 1024, as in Git's configuration. */
function parseSize(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(?:i?b)?|b)?$/i.exec(text) ?? [];
  const bytes = Math.round(Number(amount) * 1024 ** ['', 'k', 'm', 'g', 't'].indexOf(unit.toLowerCase()));
  if (Number.isSafeInteger(bytes)) return bytes;
  throw new DhtError('invalid-argument', `"${text}" is not a size such as 500m, 10g or 0`);
}

export function addPacks(program: Command): void {
  const packs = program.command('packs').description('list, download, pin and evict cached packs');

  packs
    .command('list', { isDefault: true })
    .description("list the cluster's cached packs and this machine's")
    .argument('[url]', "or a remote's name; by default this repository's remotes, or outside one, all")
    .option('--json', 'print JSON')
    .action((target: string | undefined, { json }: { json?: boolean }) =>
      withAgent(async (client, signal) => {
        const report = await client.call('packs', scopeOf(target), { signal });
        if (json) return printJson(report);
        const { repositories, others, cache } = report;
        const elsewhere = [...new Set(others.map(({ url }) => url))].map((url) => ({
          url,
          packs: others.filter((pack) => pack.url === url),
        }));
        print(...[...repositories, ...elsewhere].flatMap(repositoryPackLines), cacheLine(cache));
      }),
    );

  packs
    .command('download')
    .description("bring a repository's cached pack to this machine, for later clones")
    .argument('[url]', "or a remote's name; by default this repository's remote")
    .option('--pin', 'also pin it')
    .option('--progress', 'show progress even without a terminal')
    .action((target: string | undefined, { pin, progress }: { pin?: boolean; progress?: boolean }) =>
      withAgent(async (client, signal) => {
        const pack = await withProgress(
          (onProgress) => client.call('downloadPack', { ...scopeOf(target), pin }, { signal, onProgress }),
          progress,
        );
        print(pack.url, ...packLines(pack));
      }),
    );

  for (const pinned of [true, false]) {
    packs
      .command(pinned ? 'pin' : 'unpin')
      .description(pinned ? 'never evict a pack of this machine' : 'let a pack be evicted again')
      .argument('<id>', 'or its first digits')
      .action((id: string) =>
        withAgent(async (client) => {
          const pack = await client.call('pinPack', { id, pinned });
          print(`${pinned ? 'Pinned' : 'Unpinned'} ${pack.id}.`);
        }),
      );
  }

  packs
    .command('evict')
    .description('remove a pack from this machine; clones keep their objects')
    .argument('[id]', 'or its first digits')
    .option('--all', 'all that are neither pinned nor in use')
    .action((id: string | undefined, { all = false }: { all?: boolean }) => {
      if (all === (id !== undefined))
        throw new DhtError('invalid-argument', "give either a pack's id or --all");
      return withAgent(async (client) => {
        const { evicted } = await client.call('evictPacks', { id });
        const bytes = evicted.reduce((sum, pack) => sum + pack.localBytes, 0);
        print(`Evicted ${count(evicted.length, 'pack')}, ${size(bytes)}.`);
      });
    });

  packs
    .command('limit')
    .description("show or set the size of this machine's cache")
    .argument('[size]', 'such as 500m or 10g; 0 turns the cache off')
    .action((text?: string) => {
      const limit = text === undefined ? undefined : parseSize(text);
      return withAgent(async (client) => print(cacheLine(await client.call('packCache', { limit }))));
    });
}

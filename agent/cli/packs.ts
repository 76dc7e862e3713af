import type { Command } from 'commander';
import { DhtError } from '../../shared/errors.ts';
import { ago, count, size } from '../../shared/format.ts';
import type { CacheUse, LocalPack, PackInfo, RepositoryPacks } from '../client/packs-api.ts';
import { clusterState, localState } from '../commands/status-text.ts';
import { print, printJson } from './output.ts';
import { callAgent, callWithProgress, OPTIONAL_TARGET_HELP, scopeOrDefault, TARGET_HELP } from './session.ts';

/** Units are powers of 1024, as in Git's configuration. */
function parseSize(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(?:i?b)?|b)?$/i.exec(text) ?? [];
  const bytes = Math.round(Number(amount) * 1024 ** ['', 'k', 'm', 'g', 't'].indexOf(unit.toLowerCase()));
  if (Number.isSafeInteger(bytes)) return bytes;
  throw new DhtError('invalid-argument', `"${text}" is not a size such as 500m, 10g or 0`, { value: text });
}

export function addPacks(program: Command): void {
  const packs = program.command('packs').description('list, download, pin and evict cached packs');

  packs
    .command('list', { isDefault: true })
    .description("list the cluster's cached packs and those on this machine")
    .argument('[url]', OPTIONAL_TARGET_HELP)
    .option('--json', 'print JSON')
    .action(async (target: string | undefined, { json }: { json?: boolean }) => {
      const report = await callAgent('packs', await scopeOrDefault(target));
      if (json) return printJson(report);
      const { repositories, others, cache } = report;
      const elsewhere = [...new Set(others.map(({ url }) => url))].map((url) => ({
        url,
        packs: others.filter((pack) => pack.url === url),
      }));
      print(...[...repositories, ...elsewhere].flatMap(repositoryPackLines), cacheLine(cache));
    });

  packs
    .command('download')
    .description("download a repository's cached pack to this machine, for later clones")
    .argument('[url]', `${TARGET_HELP}; by default this repository's remote`)
    .option('--pin', 'also pin it')
    .option('--progress', 'show progress even without a terminal')
    .action(async (target: string | undefined, { pin, progress }: { pin?: boolean; progress?: boolean }) => {
      const scope = await scopeOrDefault(target);
      const pack = await callWithProgress('downloadPack', { ...scope, pin }, progress);
      print(pack.url, ...packLines(pack));
    });

  for (const pinned of [true, false]) {
    packs
      .command(pinned ? 'pin' : 'unpin')
      .description(
        pinned ? "keep a pack in this machine's cache until it is unpinned" : 'let a pack be evicted again',
      )
      .argument('<id>', "the pack's id, or its first digits")
      .action(async (id: string) => {
        const pack = await callAgent('pinPack', { id, pinned });
        print(`${pinned ? 'Pinned' : 'Unpinned'} ${pack.id}.`);
      });
  }

  packs
    .command('evict')
    .description('remove a pack from this machine; clones keep their objects')
    .argument('[id]', "the pack's id, or its first digits")
    .option('--all', 'evict all packs that are neither pinned nor in use')
    .action(async (id: string | undefined, { all = false }: { all?: boolean }) => {
      if (all === (id !== undefined))
        throw new DhtError('invalid-argument', "give either a pack's id or --all");
      const { evicted } = await callAgent('evictPacks', { id });
      const bytes = evicted.reduce((sum, pack) => sum + pack.localBytes, 0);
      print(`Evicted ${count(evicted.length, 'pack')}, ${size(bytes)}.`);
    });

  packs
    .command('limit')
    .description("show or set the size limit of this machine's cache")
    .argument('[size]', 'such as 500m or 10g; 0 turns the cache off')
    .action(async (text?: string) => {
      const limit = text === undefined ? undefined : parseSize(text);
      print(cacheLine(await callAgent('packCache', { limit })));
    });
}

function packLines(pack: PackInfo): string[] {
  const counts = (['object', 'delta', 'chunk', 'tip'] as const).map((noun) => count(pack[`${noun}s`], noun));
  const states = [localState(pack), pack.pinned && 'pinned', clusterState(pack)].filter(Boolean);
  return [
    `  ${pack.id}  ${size(pack.bytes)}, ${counts.join(', ')}, made ${ago(pack.created)}`,
    `    ${states.join('; ')}`,
  ];
}

function localPackLine({ name, bytes, objects, created, prefetched }: LocalPack): string {
  return `  ${name.slice(0, 17)}  ${size(bytes)}, ${count(objects, 'object')}, ${prefetched ? 'prefetched' : 'made'} ${ago(created)}`;
}

export function repositoryPackLines({ url, problem, stored, packs, local }: RepositoryPacks): string[] {
  if (local)
    return [
      `${url}  (not a cluster; the repository has ${count(local.length, 'pack')})`,
      ...local.map(localPackLine),
    ];
  const lines = [stored ? `${url}  (stores ${size(stored.bytes)} in ${count(stored.packs, 'pack')})` : url];
  if (problem) lines.push(`  The cluster's packs cannot be listed: ${problem}`);
  else if (stored && packs.length === 0) lines.push('  No cached pack yet. The first push makes one.');
  return [...lines, ...packs.flatMap(packLines)];
}

function cacheLine({ bytes, limit }: CacheUse): string {
  return `This machine's cache uses ${size(bytes)} of ${size(limit)}.`;
}

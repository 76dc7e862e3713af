// How cached packs read in a terminal.
import { ago, count, size } from '../../shared/format.ts';
import { clusterState, localState } from '../commands/status-text.ts';
import type { CacheUse, PackInfo, RepositoryPacks } from '../client/packs-api.ts';
import type { LocalPack } from '../client/plain-api.ts';

export function packLines(pack: PackInfo): string[] {
  const counts = [
    count(pack.objects, 'object'),
    count(pack.deltas, 'delta'),
    count(pack.chunks, 'chunk'),
    count(pack.tips, 'tip'),
  ];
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

export function cacheLine({ bytes, limit }: CacheUse): string {
  return `This machine's cache uses ${size(bytes)} of ${size(limit)}.`;
}

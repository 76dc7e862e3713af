import type * as vscode from 'vscode';
import {
  clusterState,
  localState,
  type CacheUse,
  type LocalPack,
  type PackInfo,
  type RepositoryPacks,
} from '../../agent/client/index.ts';
import { count, size } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { ClusterWatch, type WatchedRemote } from '../model/cluster-watch.ts';
import type { PackTasks } from '../model/pack-tasks.ts';
import { formatTime, sentence, shortId } from '../ui/text.ts';
import { leaf, WARNING, type Row, type TreeNode } from '../ui/tree-node.ts';
import { Tree } from '../ui/tree.ts';
import { factNodes, followWatch, pendingNode } from './watched-tree.ts';

export const PACKS_VIEW = 'gitDht.packs';

export function registerPacksView(
  { agent, workspace }: FeatureContext,
  tasks: PackTasks,
): vscode.Disposable[] {
  const watch = new ClusterWatch('packs', agent, workspace);
  const tree = new Tree(PACKS_VIEW, () => {
    const nodes = watch.sources.map((source) =>
      source.latest ? new PacksNode(source, source.latest.repository, tasks) : pendingNode(source, 'Listing'),
    );
    const cache = watch.sources.find(({ latest }) => latest && !latest.repository.local)?.latest?.cache;
    return cache ? [...nodes, cacheNode(cache)] : nodes;
  });
  return [...followWatch(tree, watch), tasks.onDidChange(() => tree.update())];
}

/** A repository's packs. */
export class PacksNode implements TreeNode {
  readonly key: string;

  constructor(
    readonly source: WatchedRemote<'packs'>,
    private readonly report: RepositoryPacks,
    private readonly tasks: PackTasks,
  ) {
    this.key = source.key;
  }

  row(): Row {
    const { url, problem, stored, local } = this.report;
    const phase = this.tasks.phase(this.key);
    const row = { label: this.source.name, expanded: true };
    if (local) {
      const description = `${size(local.reduce((sum, { bytes }) => sum + bytes, 0))} in ${count(local.length, 'local pack')}`;
      const tooltip = `${url} is not a cluster, so it has no cached pack. These are the repository's own packs.`;
      return { ...row, description, tooltip, icon: 'repo' };
    }
    if (phase)
      return { ...row, description: `Repacking: ${phase}`, icon: 'loading~spin', context: 'packs cancel' };
    if (!stored) {
      const tooltip = sentence(problem ?? url);
      return {
        ...row,
        description: "Only this machine's packs",
        tooltip,
        icon: 'debug-disconnect',
        color: WARNING,
      };
    }
    const description = `${size(stored.bytes)} in the cluster`;
    const tooltip = `${url}\nThe cluster stores ${size(stored.bytes)} in ${count(stored.packs, 'pack')}.`;
    return {
      ...row,
      description,
      tooltip,
      icon: 'repo',
      context: stored.packs > 0 ? 'packs repack' : 'packs',
    };
  }

  children(): TreeNode[] {
    const { problem, packs, local } = this.report;
    if (local)
      return local.length > 0
        ? local.map(localPackNode)
        : [leaf('none', { label: 'No packs yet', icon: 'dash' })];
    const nodes: TreeNode[] = packs.map((pack) => new PackNode(this.source, pack, this.tasks));
    if (problem) {
      const row = { label: 'The cluster did not list its packs', tooltip: sentence(problem) };
      return [leaf('problem', { ...row, icon: 'info', color: WARNING }), ...nodes];
    }
    return nodes.length > 0 ? nodes : [leaf('none', { label: 'None until the first push', icon: 'dash' })];
  }
}

export class PackNode implements TreeNode {
  readonly key: string;

  constructor(
    readonly source: WatchedRemote<'packs'>,
    readonly pack: PackInfo,
    private readonly tasks: PackTasks,
  ) {
    this.key = pack.id;
  }

  row(): Row {
    const { pack } = this;
    const { id, bytes, local, pinned, cluster } = pack;
    const busy = local === 'downloading' || this.tasks.phase(id) !== undefined;
    const description = pinned && local === 'complete' ? 'pinned' : localState(pack);
    const resting = pinned ? 'pinned' : local === 'complete' ? 'package' : 'cloud';
    return {
      label: `Pack ${shortId(id)}`,
      description,
      tooltip: [
        `Pack ${id}, ${size(bytes)}`,
        sentence(description),
        sentence(clusterState(pack) ?? 'the cluster was not reached'),
      ].join('\n'),
      icon: busy ? 'loading~spin' : resting,
      color: cluster === 'stale' ? WARNING : undefined,
      context: ['pack', ...this.actions()].join(' '),
      expanded: cluster !== 'replaced',
    };
  }

  children(): TreeNode[] {
    const { bytes, objects, deltas, chunks, tips, created } = this.pack;
    return factNodes({
      State: clusterState(this.pack),
      Size: `${size(bytes)} in ${count(chunks, 'chunk')}`,
      Objects: objects.toLocaleString(),
      Deltas: deltas.toLocaleString(),
      Tips: tips.toLocaleString(),
      Made: formatTime(created),
    });
  }

  private actions(): string[] {
    const { id, local, pinned, cluster } = this.pack;
    if (this.tasks.phase(id)) return ['cancel'];
    if (local === 'downloading') return [];
    const actions = {
      download: local !== 'complete' && (cluster === 'current' || cluster === 'stale'),
      pin: local === 'complete' && !pinned,
      unpin: pinned,
      evict: local !== 'absent' && !pinned,
    };
    return Object.entries(actions).flatMap(([action, offered]) => (offered ? [action] : []));
  }
}

function localPackNode({ name, bytes, objects, created, prefetched }: LocalPack): TreeNode {
  const description = `${size(bytes)}, ${count(objects, 'object')}${prefetched ? ', prefetched' : ''}`;
  return leaf(name, {
    label: `Pack ${shortId(name.replace(/^\w+-/, ''))}`,
    description,
    tooltip: `${name}\n${description}\nMade ${formatTime(created)}`,
    icon: prefetched ? 'cloud-download' : 'package',
  });
}

export function cacheNode({ bytes, limit }: CacheUse): TreeNode {
  return leaf('cache', {
    label: 'Local cache',
    description: limit === 0 && bytes === 0 ? 'turned off' : `${size(bytes)} of ${size(limit)}`,
    tooltip: `The packs of all repositories on this machine: ${size(bytes)} of ${size(limit)}`,
    icon: 'device-desktop',
    context: 'packCache',
  });
}

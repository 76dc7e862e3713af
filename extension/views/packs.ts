import * as vscode from 'vscode';
import type { CallOptions } from '../../agent/client/index.ts';
import type { CacheUse, LocalPack, PackInfo, RepositoryPacks } from '../../agent/client/packs-api.ts';
import { clusterState, localState } from '../../agent/commands/status-text.ts';
import { count, size } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { ClusterWatch, type WatchedRemote } from '../model/cluster-watch.ts';
import { formatTime, joined, sentence, shortId } from '../ui/text.ts';
import { leaf, WARNING, type Row, type TreeNode } from '../ui/tree-node.ts';
import { Tree } from '../ui/tree.ts';
import { factNodes, followWatch, pendingNode } from './watched-tree.ts';

export const PACKS_VIEW = 'gitDht.packs';

export function registerPacksView(context: FeatureContext, tasks: PackTasks): vscode.Disposable[] {
  const { agent, workspace } = context;
  const watch = new ClusterWatch('packs', agent, workspace);
  const tree = new Tree(PACKS_VIEW, () => {
    const nodes = watch.sources.map((source) =>
      source.latest ? packsNode(source, source.latest.repository, tasks) : pendingNode(source, 'Listing'),
    );
    const cache = watch.sources.find(({ latest }) => latest && !latest.repository.local)?.latest?.cache;
    return cache ? [...nodes, cacheNode(cache)] : nodes;
  });
  return [...followWatch(tree, watch), tasks.onDidChange(() => tree.update())];
}

/** The row of a repository's packs. Its key is also that of its task. */
export type PacksNode = TreeNode & { source: WatchedRemote<'packs'> };
export type PackNode = PacksNode & { pack: PackInfo };

function packsNode(source: PacksNode['source'], report: RepositoryPacks, tasks: PackTasks): PacksNode {
  const { key, name } = source;
  const { problem, packs, local } = report;
  function children(): TreeNode[] {
    const nodes = local?.map(localPackNode) ?? packs.map((pack) => packNode(source, pack, tasks));
    if (problem) {
      const row = { label: 'The cluster did not list its packs', tooltip: sentence(problem) };
      return [leaf('problem', { ...row, icon: 'info', color: WARNING }), ...nodes];
    }
    const label = local ? 'No packs yet' : 'None until the first push';
    return nodes.length > 0 ? nodes : [leaf('none', { label, icon: 'dash' })];
  }
  const row = (): Row => ({ label: name, expanded: true, ...describePacks(report, tasks.phase(key)) });
  return { key, source, row, children };
}

function describePacks(report: RepositoryPacks, phase?: string): Partial<Row> {
  const { url, problem, stored, local, repackDenied } = report;
  if (local) {
    const description = `${size(local.reduce((sum, { bytes }) => sum + bytes, 0))} in ${count(local.length, 'local pack')}`;
    const tooltip = `${url} is not a cluster, so it has no cached pack. These are the repository's own packs.`;
    return { description, tooltip, icon: 'repo' };
  }
  if (phase) return { description: `Repacking: ${phase}`, icon: 'loading~spin', context: 'packs cancel' };
  if (!stored) {
    const tooltip = sentence(problem ?? url);
    return { description: "Only this machine's packs", tooltip, icon: 'debug-disconnect', color: WARNING };
  }
  const description = `${size(stored.bytes)} in the cluster`;
  const tooltip = `${url}\nThe cluster stores ${size(stored.bytes)} in ${count(stored.packs, 'pack')}.`;
  return {
    description,
    tooltip,
    icon: 'repo',
    context: stored.packs > 0 && !repackDenied ? 'packs repack' : 'packs',
  };
}

function packNode(source: PacksNode['source'], pack: PackInfo, tasks: PackTasks): PackNode {
  const { id, bytes, local, pinned, cluster, objects, deltas, chunks, tips, created } = pack;
  function row(): Row {
    const hasTask = tasks.phase(id) !== undefined;
    const fits = local === 'complete' || bytes <= (source.latest?.cache.limit ?? Infinity);
    const state = pinned && local === 'complete' ? 'pinned' : localState(pack);
    const description = fits ? state : 'does not fit in the cache';
    const states = [description, clusterState(pack) ?? 'the cluster was not reached'].map(sentence);
    const resting = pinned ? 'pinned' : local === 'complete' ? 'package' : 'cloud';
    return {
      label: `Pack ${shortId(id)}`,
      description,
      tooltip: [`Pack ${id}, ${size(bytes)}`, ...states].join('\n'),
      icon: hasTask || local === 'downloading' ? 'loading~spin' : resting,
      color: cluster === 'stale' ? WARNING : undefined,
      context: joined(' ', 'pack', hasTask ? 'cancel' : actionsOf(pack, fits)),
      expanded: cluster !== 'replaced',
    };
  }
  const children = (): TreeNode[] =>
    factNodes({
      State: clusterState(pack),
      Size: `${size(bytes)} in ${count(chunks, 'chunk')}`,
      Objects: objects.toLocaleString(),
      Deltas: deltas.toLocaleString(),
      Tips: tips.toLocaleString(),
      Made: formatTime(created),
    });
  return { key: id, source, pack, row, children };
}

/** The words by which the manifest chooses the row's buttons. */
function actionsOf({ local, pinned, cluster }: PackInfo, fits: boolean): string {
  if (local === 'downloading') return '';
  const download =
    fits && local !== 'complete' && (cluster === 'current' || cluster === 'stale') && 'download';
  const keep = pinned ? 'unpin' : local === 'complete' && 'pin';
  return joined(' ', download, keep, local !== 'absent' && !pinned && 'evict');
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

function cacheNode({ bytes, limit }: CacheUse): TreeNode {
  return leaf('cache', {
    label: 'Local cache',
    description: limit === 0 && bytes === 0 ? 'turned off' : `${size(bytes)} of ${size(limit)}`,
    tooltip: `The packs of all repositories on this machine: ${size(bytes)} of ${size(limit)}`,
    icon: 'device-desktop',
    context: 'packCache',
  });
}

/** The downloads and repacks that this window has started, by the key of their row. */
export class PackTasks implements vscode.Disposable {
  private readonly changes = new vscode.EventEmitter<void>();
  private readonly running = new Map<string, { aborter: AbortController; phase: string }>();

  readonly onDidChange = this.changes.event;

  /** Returns what the row's task is doing, or undefined if the row has no task. */
  phase(key: string): string | undefined {
    return this.running.get(key)?.phase;
  }

  /** Does nothing if the row already has a task. */
  async run(key: string, work: (options: CallOptions) => Promise<unknown>): Promise<void> {
    if (this.running.has(key)) return;
    const task = { aborter: new AbortController(), phase: 'Starting' };
    this.running.set(key, task);
    this.changes.fire();
    try {
      await work({
        signal: task.aborter.signal,
        onProgress: ({ phase }) => {
          if (phase === task.phase) return;
          task.phase = phase;
          this.changes.fire();
        },
      });
    } finally {
      this.running.delete(key);
      this.changes.fire();
    }
  }

  cancel(key: string): void {
    this.running.get(key)?.aborter.abort();
  }

  dispose(): void {
    this.changes.dispose();
  }
}

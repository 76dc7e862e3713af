import type * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { ClusterWatch } from '../model/cluster-watch.ts';
import type { PackTasks } from '../model/pack-tasks.ts';
import { Tree } from '../ui/tree.ts';
import { cacheNode, PACKS_VIEW, PacksNode } from './pack-nodes.ts';
import { followWatch, pendingNode } from './watched-tree.ts';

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

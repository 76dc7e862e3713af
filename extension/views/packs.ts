import type * as vscode from 'vscode';
import { registerPackCommands } from '../commands/packs.ts';
import { ClusterWatch } from '../model/cluster-watch.ts';
import { PackTasks } from '../model/pack-tasks.ts';
import type { Services } from '../services.ts';
import { Tree } from '../ui/tree.ts';
import { cacheNode, PACKS_VIEW, PacksNode } from './pack-nodes.ts';
import { followWatch, pendingNode } from './watched-tree.ts';

export function registerPacksView({ link, workspace }: Services): vscode.Disposable[] {
  const watch = new ClusterWatch('packs', link, workspace);
  const tasks = new PackTasks();
  const tree = new Tree(PACKS_VIEW, () => {
    const nodes = watch.sources.map((source) =>
      source.latest ? new PacksNode(source, source.latest.repository, tasks) : pendingNode(source, 'Listing'),
    );
    const cache = watch.sources.find(({ latest }) => latest && !latest.repository.local)?.latest?.cache;
    return cache ? [...nodes, cacheNode(cache)] : nodes;
  });
  return [
    ...followWatch(tree, watch),
    tasks,
    tasks.onDidChange(() => tree.update()),
    ...registerPackCommands(link, tasks),
  ];
}

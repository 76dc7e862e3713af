import type * as vscode from 'vscode';
import type { ClusterEvent } from '../../agent/client/index.ts';
import type { ClusterWatch, Source } from '../model/cluster-watch.ts';
import { explain } from '../ui/errors.ts';
import type { Tree } from '../ui/tree.ts';
import { ERROR, leaf, type TreeNode } from '../ui/tree-node.ts';

/** Redraws a view when its watch has news, and runs the watch only while the view can be seen. */
export function followWatch<T extends ClusterEvent['type']>(
  tree: Tree,
  watch: ClusterWatch<T>,
): vscode.Disposable[] {
  watch.setActive(tree.view.visible);
  return [
    tree,
    watch,
    watch.onDidChange(() => tree.update()),
    tree.view.onDidChangeVisibility(({ visible }) => watch.setActive(visible)),
  ];
}

/** Stands for a remote of which the agent has said nothing yet. Its own key lets the real row open expanded. */
export function pendingNode<T extends ClusterEvent['type']>(
  { key, name, failure }: Source<T>,
  doing: string,
): TreeNode {
  const state = failure
    ? { description: explain(failure), icon: 'error', color: ERROR }
    : { description: doing, icon: 'loading~spin' };
  return leaf(`pending ${key}`, { label: name, ...state });
}

/** Rows of a name and a value. Those without a value are left out. */
export function factNodes(facts: Record<string, string | false | undefined>): TreeNode[] {
  return Object.entries(facts).flatMap(([label, description]) =>
    description ? [leaf(label, { label, description })] : [],
  );
}

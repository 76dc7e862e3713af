import type * as vscode from 'vscode';
import type { ClusterWatch, Topic, WatchedRemote } from '../model/cluster-watch.ts';
import { describeError } from '../ui/errors.ts';
import { ERROR, leaf, type TreeNode } from '../ui/tree-node.ts';
import type { Tree } from '../ui/tree.ts';

/** Redraws a view when its watch reports a change, and runs the watch only while the view can be seen. */
export function followWatch<T extends Topic>(tree: Tree, watch: ClusterWatch<T>): vscode.Disposable[] {
  watch.setVisible(tree, tree.view.visible);
  return [
    tree,
    watch,
    watch.onDidChange(() => tree.update()),
    tree.view.onDidChangeVisibility(({ visible }) => watch.setVisible(tree, visible)),
  ];
}

/** The placeholder for a remote that has no report yet. Its key differs, so that the real row starts expanded. */
export function pendingNode<T extends Topic>(
  { key, name, failure }: WatchedRemote<T>,
  doing: string,
): TreeNode {
  const state = failure
    ? { description: describeError(failure), icon: 'error', color: ERROR }
    : { description: doing, icon: 'loading~spin' };
  return leaf(`pending ${key}`, { label: name, ...state });
}

/** Makes a row for each name and value, and leaves out the names that have no value. */
export function factNodes(facts: Record<string, string | false | undefined>): TreeNode[] {
  return Object.entries(facts).flatMap(([label, description]) =>
    description ? [leaf(label, { label, description })] : [],
  );
}

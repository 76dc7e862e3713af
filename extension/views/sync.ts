import type * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { movesBranches } from '../model/forecasts.ts';
import { Tree } from '../ui/tree.ts';
import { keepTimesCurrent } from './relative-times.ts';
import { failureNode, repositoryNode } from './sync-nodes.ts';

export const SYNC_VIEW = 'gitDht.sync';

export function registerSyncView(feature: FeatureContext): vscode.Disposable[] {
  const { agent, workspace, forecasts, silenced } = feature;
  const tree = new Tree(SYNC_VIEW, () => {
    const { registered, state } = workspace;
    // Before a first success there is nothing to list, and the welcome text says more than a row.
    const shown = state === 'ready' || registered.some(({ lastSuccess }) => lastSuccess) ? registered : [];
    const failures = workspace.failures.map(({ name, error }, at) =>
      failureNode(`failure ${at}`, name, error),
    );
    // Alone, a failure is told by the welcome text, whose button shows all of it.
    return [
      ...shown.map((repository) => repositoryNode(feature, repository)),
      ...(shown.length > 0 ? failures : []),
    ];
  });
  return [
    tree,
    workspace.onDidChange(() => tree.update()),
    keepTimesCurrent(tree),
    workspace.onDidChangeActive(() => tree.update()),
    workspace.onDidChangeWorktree(() => tree.update()),
    forecasts.onDidChange(() => tree.update()),
    silenced.onDidChange(() => tree.update()),
    agent.onEvent(
      (event) => workspace.registered.some(({ gitDir }) => movesBranches(event, gitDir)) && tree.update(),
    ),
  ];
}

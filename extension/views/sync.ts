import type * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { Tree } from '../ui/tree.ts';
import { repositoryNode } from './sync-nodes.ts';

export const SYNC_VIEW = 'gitDht.sync';

export function registerSyncView({ agent, workspace }: FeatureContext): vscode.Disposable[] {
  const tree = new Tree(SYNC_VIEW, () => {
    const { registered, state } = workspace;
    // Before a first success there is nothing to list, and the welcome text says more than a row.
    const shown = state === 'ready' || registered.some(({ lastSuccess }) => lastSuccess) ? registered : [];
    return shown.map((repository) => repositoryNode(agent, repository));
  });
  return [
    tree,
    workspace.onDidChange(() => tree.update()),
    agent.onEvent((event) => event.type === 'incoming' && workspace.find(event.gitDir) && tree.update()),
  ];
}

import type * as vscode from 'vscode';
import type { Services } from '../services.ts';
import { Tree } from '../ui/tree.ts';
import { RepositoryNode } from './sync-nodes.ts';

export const SYNC_VIEW = 'gitDht.sync';

export function registerSyncView({ link, workspace }: Services): vscode.Disposable[] {
  const tree = new Tree(SYNC_VIEW, () => {
    const { registered, state } = workspace;
    // Before a first success there is nothing to list, and the welcome text says more than a row.
    const shown = state === 'ready' || registered.some(({ lastSuccess }) => lastSuccess) ? registered : [];
    return shown.map((repository) => new RepositoryNode(link, repository));
  });
  return [
    tree,
    workspace.onDidChange(() => tree.update()),
    link.onEvent((event) => event.type === 'incoming' && workspace.find(event.gitDir) && tree.update()),
  ];
}

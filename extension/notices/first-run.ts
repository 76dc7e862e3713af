import type * as vscode from 'vscode';
import type { WorkspaceRepository } from '../model/repository.ts';
import { onSettingChange, setting } from '../model/settings.ts';
import type { Services } from '../services.ts';
import { inform } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';

/** Finds the repositories that are on a cluster but not registered, and offers once to prefetch each. */
export function registerFirstRun({ context, link, workspace }: Services): vscode.Disposable[] {
  const probed = new WeakMap<WorkspaceRepository, string>();

  /** True the first time only. */
  function isNew({ gitDir }: WorkspaceRepository): boolean {
    const key = `offered:${gitDir}`;
    if (context.globalState.get(key)) return false;
    void context.globalState.update(key, true);
    return true;
  }

  async function consider(repository: WorkspaceRepository): Promise<void> {
    // One that was ever registered is not offered after it is unregistered.
    if (repository.status) return void isNew(repository);
    const policy = setting('newRepositories');
    const urls = JSON.stringify(repository.worktrees[0].state.remotes);
    if (!setting('enabled') || policy === 'ignore' || probed.get(repository) === urls) return;
    probed.set(repository, urls);
    const { path, name } = repository;
    const { remotes } = await link.call('clusterRemotes', { path }).catch(() => ({ remotes: [] }));
    repository.offered = remotes;
    workspace.changed(repository);
    if (remotes.length === 0 || repository.status || !isNew(repository)) return;
    const question = `${name} is on a Git DHT cluster. Download each push in the background? Your branches and files stay as they are.`;
    if (policy === 'prefetch' || (await inform(question, 'Prefetch', 'No')) === 'Prefetch')
      await (await link.start()).call('register', { path });
  }

  const considerAll = (): void => {
    for (const repository of workspace.repositories) consider(repository).catch(reportError);
  };
  return [
    workspace.onDidChange(considerAll),
    workspace.onDidChangeWorktree(considerAll),
    onSettingChange('newRepositories', considerAll),
  ];
}

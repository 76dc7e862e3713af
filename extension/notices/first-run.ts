import type * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { changeSetting, onSettingChange, setting } from '../model/settings.ts';
import { inform } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';

/** Finds the repositories that have a remote but are not registered, and offers once to prefetch each. */
export function registerFirstRun({ context, agent, workspace }: FeatureContext): vscode.Disposable[] {
  const probed = new WeakMap<WorkspaceRepository, string>();

  /** Records that the repository has been seen, and returns whether this was the first time. */
  function markSeen({ gitDir }: WorkspaceRepository): boolean {
    const key = `offered:${gitDir}`;
    if (context.globalState.get(key)) return false;
    void context.globalState.update(key, true);
    return true;
  }

  async function consider(repository: WorkspaceRepository): Promise<void> {
    if (repository.status) {
      // A repository that the user unregisters later must not be offered again.
      markSeen(repository);
      return;
    }
    const policy = setting('newRepositories');
    const urls = JSON.stringify(repository.worktrees[0].state.remotes);
    if (!setting('enabled') || policy === 'ignore' || probed.get(repository) === urls) return;
    probed.set(repository, urls);
    const { path, name } = repository;
    const { remotes = [], plain = [] } =
      (await agent.call('clusterRemotes', { path }).catch(() => undefined)) ?? {};
    // If the remotes have changed meanwhile, a later call is probing them.
    if (probed.get(repository) !== urls) return;
    repository.offered = [...remotes, ...plain];
    workspace.changed(repository);
    const isCandidate = repository.offered.length > 0 && !repository.status && !repository.connecting;
    if (!isCandidate || !markSeen(repository)) return;
    const offer =
      remotes.length > 0
        ? `${name} is on a Git DHT cluster. Download each push in the background?`
        : `Download new commits of ${name} in the background, so that a fetch has nothing to wait for?`;
    const question = `${offer} Your branches and files stay as they are.`;
    const answer = policy === 'prefetch' ? 'Prefetch' : await inform(question, 'Prefetch', 'Always', 'No');
    if (answer === 'Always') await changeSetting('newRepositories', 'prefetch');
    if (answer && answer !== 'No') await (await agent.start()).call('register', { path });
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

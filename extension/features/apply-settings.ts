import { isDeepStrictEqual } from 'node:util';
import type * as vscode from 'vscode';
import type { Services } from '../services.ts';
import { reportError } from '../ui/errors.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { onSettingChange, setting } from '../model/settings.ts';

/** The repositories that `gitDht.enabled` paused, as opposed to the user. */
const PAUSED_BY_SETTING = 'pausedBySetting';

/** Tells the agent this window's settings. Each value is sent once, so two windows that differ do not fight. */
export function registerSettings({ context, link, workspace }: Services): vscode.Disposable[] {
  const applied = new WeakMap<WorkspaceRepository, { enabled: boolean; branches: string[] }>();
  const paused = new Set(context.globalState.get<string[]>(PAUSED_BY_SETTING));

  async function apply(repository: WorkspaceRepository): Promise<void> {
    const { status, gitDir, path, worktrees } = repository;
    if (!status) return void applied.delete(repository);
    const enabled = setting('enabled');
    const branches = setting('branches', worktrees[0].rootUri);
    const before = applied.get(repository);
    applied.set(repository, { enabled, branches });
    // A window without patterns leaves those alone that were set from a terminal.
    if (![before?.branches ?? [], status.branches].some((known) => isDeepStrictEqual(known, branches)))
      await link.call('setBranches', { path, branches });
    if (before?.enabled === enabled || (enabled ? !paused.has(gitDir) : status.paused)) return;
    if (enabled) paused.delete(gitDir);
    else paused.add(gitDir);
    await Promise.all([
      context.globalState.update(PAUSED_BY_SETTING, [...paused]),
      link.call(enabled ? 'resume' : 'pause', { path }),
    ]);
  }

  const applyAll = (): void => {
    for (const repository of workspace.repositories) apply(repository).catch(reportError);
  };
  return [workspace.onDidChange(applyAll), onSettingChange('branches', applyAll)];
}

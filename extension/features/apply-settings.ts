import { isDeepStrictEqual } from 'node:util';
import type * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { onSettingChange, setting, userSetting } from '../model/settings.ts';
import { reportError } from '../ui/errors.ts';

/** This key of the global state lists the repositories that were paused by `gitDht.enabled`, not by the user. */
const PAUSED_BY_SETTING = 'pausedBySetting';
const GIB = 1024 ** 3;

/** Sends this window's settings to the agent. Each value is sent once, so two windows cannot keep undoing each other. */
export function registerSettings({ context, agent, workspace }: FeatureContext): vscode.Disposable[] {
  const applied = new WeakMap<WorkspaceRepository, { enabled: boolean; branches: string[] }>();
  const paused = new Set(context.globalState.get<string[]>(PAUSED_BY_SETTING));

  async function apply(repository: WorkspaceRepository): Promise<void> {
    const { status, gitDir, path, worktrees } = repository;
    if (!status) {
      applied.delete(repository);
      return;
    }
    const enabled = setting('enabled');
    const branches = setting('branches', worktrees[0].rootUri);
    const before = applied.get(repository);
    applied.set(repository, { enabled, branches });
    // A window that has no branch patterns keeps the ones that were set from a terminal.
    if (![before?.branches ?? [], status.branches].some((known) => isDeepStrictEqual(known, branches)))
      await agent.call('setBranches', { path, branches });
    if (before?.enabled === enabled || (enabled ? !paused.has(gitDir) : status.paused)) return;
    if (enabled) paused.delete(gitDir);
    else paused.add(gitDir);
    await Promise.all([
      context.globalState.update(PAUSED_BY_SETTING, [...paused]),
      agent.call(enabled ? 'resume' : 'pause', { path }),
    ]);
  }

  const applyAll = (): void => {
    for (const repository of workspace.repositories) apply(repository).catch(reportError);
  };
  return [workspace.onDidChange(applyAll), onSettingChange('branches', applyAll)];
}

/** Sends the cache size to the agent. If the user has not set it, a limit from the command line stays in effect. */
export function registerCacheSize({ agent }: FeatureContext): vscode.Disposable[] {
  let due = userSetting('cacheSize') !== undefined;

  async function apply(): Promise<void> {
    if (!due || agent.state !== 'up') return;
    due = false;
    const size: unknown = setting('cacheSize');
    const limit = typeof size === 'number' ? Math.round(size * GIB) : NaN;
    const rule = 'the setting gitDht.cacheSize must be a number of GiB, 0 or more';
    if (!Number.isSafeInteger(limit) || limit < 0) throw new DhtError('invalid-setting', rule);
    await agent.call('packCache', { limit });
  }

  return [
    agent.onDidChange(() => apply().catch(reportError)),
    onSettingChange('cacheSize', () => {
      due = true;
      apply().catch(reportError);
    }),
  ];
}

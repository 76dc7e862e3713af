import type * as vscode from 'vscode';
import type { ForcedUpstream } from '../../agent/client/index.ts';
import { rewriteSummary } from '../../agent/commands/team-text.ts';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { changeSetting, setting } from '../model/settings.ts';
import { warn } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';
import { openRewrite } from '../views/rewrite-nodes.ts';

export function registerForcePushNotice({ agent, workspace }: FeatureContext): vscode.Disposable[] {
  /** The upstream branches whose notice is still open. */
  const open = new Set<string>();

  async function notify(repository: WorkspaceRepository, forced: ForcedUpstream): Promise<void> {
    const { upstream, branch, dropped, oldId, newId } = forced;
    const key = `${repository.gitDir} ${upstream}`;
    const current = repository.worktrees.some(({ state }) => state.HEAD?.name === branch);
    if (!current || open.has(key) || !setting('enabled') || !setting('notices.forcePush')) return;
    open.add(key);
    const rewrite = { path: repository.path, name: upstream, oldId, newId };
    // An older agent cannot compare the two sides.
    const diff = await agent.call('rangeDiff', rewrite).catch(() => undefined);
    const change = diff ? rewriteSummary(diff) : `${count(dropped, 'commit')} dropped`;
    const chosen = await warn(
      `${upstream} was force-pushed in ${repository.name}: ${change}. Your branch ${branch} is unchanged.`,
      'Show Changes',
      "Don't Show Again",
    );
    open.delete(key);
    if (chosen === "Don't Show Again") await changeSetting('notices.forcePush', false);
    if (chosen === 'Show Changes') await openRewrite(agent, rewrite, diff);
  }

  return [
    agent.onEvent((event) => {
      if (event.type !== 'upstreamForced') return;
      const repository = workspace.find(event.gitDir);
      if (repository) notify(repository, event).catch(reportError);
    }),
  ];
}

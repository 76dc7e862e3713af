// The command that shows what has changed on a branch since the user last looked.
import type * as vscode from 'vscode';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { notify, pickUnlessOne } from '../ui/dialogs.ts';
import { openChanges } from '../ui/diff.ts';
import { joined } from '../ui/text.ts';
import { openRewrite } from '../views/rewrite-nodes.ts';

async function showUnread(feature: FeatureContext): Promise<void> {
  const { agent } = feature;
  const repository = await chooseRepository(feature);
  if (!repository) return;
  const { path } = repository;
  const { branches } = await agent.call('unreadBranches', { path });
  if (branches.length === 0) return notify('Nothing has been pushed since you last looked.');
  const choices = branches.map((value) => ({
    value,
    label: value.name,
    description: joined(', ', count(value.pushes.length, 'push', 'pushes'), value.forced && 'force-pushed'),
    icon: value.forced ? 'repo-force-push' : 'git-branch',
  }));
  const branch = await pickUnlessOne('These branches have changed since you last looked', choices);
  if (!branch) return;
  const { name, from, to, forced, pushes } = branch;
  if (forced && from) await openRewrite(agent, { path, name, oldId: from, newId: to });
  else await openChanges(agent, { path, from, to }, `${name} since you last looked`);
  await agent.call('markRead', { path, pushes });
}

export function registerUnread(feature: FeatureContext): vscode.Disposable[] {
  return [command('gitDht.showUnread', () => showUnread(feature))];
}

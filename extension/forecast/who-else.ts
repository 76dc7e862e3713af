// The command that lists who else is changing a file.
import { posix } from 'node:path';
import * as vscode from 'vscode';
import { whoAndWhen } from '../../agent/commands/team-text.ts';
import type { FeatureContext } from '../feature.ts';
import { innermost, pathIn } from '../model/worktree-forecast.ts';
import { command } from '../ui/command.ts';
import { notify, pick } from '../ui/dialogs.ts';
import { openTheirChange } from '../ui/diff.ts';
import { joined } from '../ui/text.ts';
import { nameOf, OPEN_CONFLICT } from './three-way.ts';

async function whoElse({ agent, workspace, forecasts }: FeatureContext, given?: vscode.Uri): Promise<void> {
  const uri = given ?? vscode.window.activeTextEditor?.document.uri;
  const root = uri && innermost(workspace.worktrees, ({ rootUri }) => rootUri, uri)?.rootUri;
  if (!root) return notify('Open a file of a Git repository first.');
  const [path, file] = [root.fsPath, pathIn(root, uri)!];
  const { branches } = await (await agent.start()).call('fileActivity', { path, file });
  if (branches.length === 0) return notify(`No teammate's active branch changes ${posix.basename(file)}.`);

  const conflicts = forecasts.conflictsIn(uri);
  const choices = branches.map((branch) => {
    const conflict = conflicts.find((each) => each.branch.name === branch.name);
    return {
      value: { branch, conflict },
      label: branch.name,
      description: joined(', ', whoAndWhen(branch.commit), conflict && 'would conflict'),
      detail: branch.commit.subject,
      icon: conflict ? 'warning' : 'git-branch',
    };
  });
  const chosen = await pick(`These branches change ${posix.basename(file)}`, choices);
  if (chosen?.conflict) await vscode.commands.executeCommand(OPEN_CONFLICT, nameOf(chosen.conflict));
  else if (chosen) await openTheirChange(agent, path, chosen.branch, file);
}

export function registerWhoElse(feature: FeatureContext): vscode.Disposable[] {
  return [command<vscode.Uri>('gitDht.whoElse', (uri) => whoElse(feature, uri))];
}

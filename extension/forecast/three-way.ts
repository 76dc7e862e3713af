// Opens a forecast conflict in the editor's three-way merge editor.
import { posix } from 'node:path';
import * as vscode from 'vscode';
import { whoAndWhen } from '../../agent/commands/team-text.ts';
import type { FeatureContext } from '../feature.ts';
import { allConflicts, type Conflict, type Forecasts } from '../model/forecasts.ts';
import { command } from '../ui/command.ts';
import { notify, pickUnlessOne } from '../ui/dialogs.ts';
import { memoryFile } from '../ui/memory-files.ts';
import { plainText } from '../ui/text.ts';

export const OPEN_CONFLICT = 'gitDht.openConflict';

/** Names a conflict in plain values, as the argument of a link must. */
export interface ConflictName {
  root: string;
  branch: string;
  unmerged: string;
}

export function nameOf({ worktree, branch, conflict }: Conflict): ConflictName {
  return { root: worktree.root.fsPath, branch: branch.name, unmerged: conflict.unmerged };
}

async function open({ agent }: FeatureContext, { worktree, branch, conflict }: Conflict): Promise<void> {
  const { file, unmerged, commit } = conflict;
  const versions = await agent.call('conflictVersions', {
    ...(await worktree.params()),
    name: branch.name,
    unmerged,
  });
  // The result is a copy too, so that nothing that the user tries out here reaches the work tree. It starts
  // with the user's side of each conflict, because the editor asks before it closes an unresolved one.
  const [base, ours, theirs, output] = [versions.base, versions.ours, versions.theirs, versions.merged].map(
    (side) => memoryFile(file, Buffer.from(side?.base64 ?? '', 'base64')),
  );
  const title = plainText(`${posix.basename(file)} (${branch.name} ↔ yours)`);
  if (conflict.regions.length === 0)
    return vscode.commands.executeCommand('vscode.diff', theirs, ours, title);
  // The built-in Git extension opens its conflicts with this command.
  await vscode.commands.executeCommand('_open.mergeEditor', {
    base,
    input1: { uri: theirs, title: plainText(branch.name), detail: plainText(whoAndWhen(commit)) },
    input2: { uri: ours, title: 'Yours', detail: 'a copy; your file stays as it is' },
    output,
  });
}

/** The command is given a link's or a row's conflict, or the file of an editor or of the Explorer. */
type Argument = vscode.Uri | ConflictName | { conflictName: ConflictName };

function candidatesFor(forecasts: Forecasts, argument: Argument | undefined): Conflict[] {
  const given = argument ?? vscode.window.activeTextEditor?.document.uri;
  if (!given || given instanceof vscode.Uri) {
    const inFile = given ? forecasts.conflictsIn(given) : [];
    return inFile.length > 0 ? inFile : forecasts.worktrees.flatMap(allConflicts);
  }
  const { root, branch, unmerged } = 'conflictName' in given ? given.conflictName : given;
  const worktree = forecasts.at(root);
  const all = worktree ? allConflicts(worktree) : [];
  return all.filter((each) => each.branch.name === branch && each.conflict.unmerged === unmerged);
}

export function registerThreeWayDiff(feature: FeatureContext): vscode.Disposable[] {
  return [
    command<Argument>(OPEN_CONFLICT, async (argument) => {
      const choices = candidatesFor(feature.forecasts, argument).map((value) => ({
        value,
        label: value.conflict.file,
        description: `${value.branch.name}, ${whoAndWhen(value.conflict.commit)}`,
      }));
      if (choices.length === 0) return notify('No conflict is forecast.');
      const chosen = await pickUnlessOne('Choose a conflict', choices);
      if (chosen) await open(feature, chosen);
    }),
  ];
}

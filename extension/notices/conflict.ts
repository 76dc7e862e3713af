import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { nameOf, OPEN_CONFLICT } from '../forecast/three-way.ts';
import { allConflicts, type Conflict } from '../model/forecasts.ts';
import { setting } from '../model/settings.ts';
import { rowCommand } from '../ui/command.ts';
import { showStatus, warn } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';
import { namedFew } from '../ui/text.ts';
import type { SilenceableNode } from '../views/conflict-nodes.ts';
import { SYNC_VIEW } from '../views/sync.ts';

/** This key of the global state lists the conflicts that were announced, so that a reload does not repeat them. */
const ANNOUNCED = 'conflicts.announced';
const MAX_ANNOUNCED = 2000;

/**
 * Announces each file's conflict with a branch once, unless the branch is silenced. One notice tells of all that are
 * new, and no other appears for the same branch while it is open.
 */
export function registerConflictNotice({
  context,
  forecasts,
  silenced,
}: FeatureContext): vscode.Disposable[] {
  const open = new Set<string>();
  const branchKey = ({ worktree, branch }: Conflict): string =>
    `${worktree.repository.gitDir} ${branch.name}`;
  const key = (each: Conflict): string =>
    `${branchKey(each)} ${each.worktree.latest?.branch} ${each.conflict.file}`;

  async function announce(conflicts: Conflict[]): Promise<void> {
    const [first] = conflicts;
    const branches = [...new Set(conflicts.map(({ branch }) => branch.name))];
    const files = [...new Set(conflicts.map(({ conflict }) => posix.basename(conflict.file)))];
    const { author } = (first.conflict.regions.at(0) ?? first.conflict).commit;
    const message = `Your changes to ${namedFew(files)} would conflict with ${namedFew(branches)}${conflicts.length === 1 ? `, by ${author}` : ''}.`;
    const silence = branches.length === 1 ? 'Silence This Branch' : 'Silence These Branches';
    const show = conflicts.length === 1 ? 'Open Three-Way Diff' : 'Show Conflicts';
    for (const each of conflicts) open.add(branchKey(each));
    const chosen = await warn(message, show, silence);
    for (const each of conflicts) open.delete(branchKey(each));
    if (chosen === silence) await silenced.set(first.worktree.repository.gitDir, branches, true);
    if (chosen === 'Show Conflicts') await vscode.commands.executeCommand(`${SYNC_VIEW}.focus`);
    if (chosen === 'Open Three-Way Diff') await vscode.commands.executeCommand(OPEN_CONFLICT, nameOf(first));
  }

  function check(): void {
    for (const worktree of setting('notices.conflicts') ? forecasts.worktrees : []) {
      const all = allConflicts(worktree).filter(
        ({ branch }) => !silenced.has(worktree.repository.gitDir, branch.name),
      );
      if (all.length === 0) continue;
      const announced = new Set(context.globalState.get<string[]>(ANNOUNCED));
      const fresh = all.slice(0, MAX_ANNOUNCED / 2).filter((each) => !announced.has(key(each)));
      if (fresh.length === 0) continue;
      void context.globalState.update(ANNOUNCED, [...announced, ...fresh.map(key)].slice(-MAX_ANNOUNCED));
      const due = fresh.filter((each) => !open.has(branchKey(each)));
      if (due.length > 0) announce(due).catch(reportError);
    }
  }

  const setSilenced =
    (value: boolean) =>
    async ({ repository, conflictName: { branch } }: SilenceableNode): Promise<void> => {
      await silenced.set(repository.gitDir, [branch], value);
      showStatus(`Conflicts with ${branch} ${value ? 'give no more notices' : 'give notices again'}`);
    };
  return [
    forecasts.onDidChange(check),
    silenced.onDidChange(check),
    rowCommand('gitDht.silenceBranch', setSilenced(true)),
    rowCommand('gitDht.unsilenceBranch', setSilenced(false)),
  ];
}

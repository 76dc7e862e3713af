// The commands that act on the branch or commit of a row. Each works offline, and asks first where work could be lost.
import { existsSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import * as vscode from 'vscode';
import * as git from '../../agent/commands/branch-actions.ts';
import { webUrl } from '../../agent/commands/web-url.ts';
import { DhtError } from '../../shared/errors.ts';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import type { GitRepository } from '../model/git-extension.ts';
import { pathIn } from '../model/worktree-forecast.ts';
import { rowCommand } from '../ui/command.ts';
import { ask, confirm, inform, showStatus, warn, withProgress } from '../ui/dialogs.ts';
import { compareWithMine } from '../ui/diff.ts';
import { shortId } from '../ui/text.ts';
import type { ChangesNode } from '../views/commit-nodes.ts';

/** What a row stands for, and the worktree in which to act. */
interface Action {
  node: ChangesNode;
  target: git.Target;
  /** The branch's name, or the commit's short id. */
  name: string;
  worktree: GitRepository;
  cwd: string;
  /** The name of the current branch. */
  mine: string;
}

function actionOn({ workspace }: FeatureContext, node: ChangesNode): Action {
  const { path, to: id } = node.comparison;
  const repository = workspace.repositories.find(({ worktrees }) =>
    worktrees.some(({ rootUri }) => rootUri.fsPath === path),
  );
  if (!repository)
    throw new DhtError('not-a-git-repository', `${path} is no longer open in this window`, { path });
  const worktree = workspace.worktreeOf(repository);
  const target = { id, branch: node.branch };
  const mine = worktree.state.HEAD?.name ?? 'HEAD';
  return {
    node,
    target,
    name: node.branch?.name ?? shortId(id),
    worktree,
    cwd: worktree.rootUri.fsPath,
    mine,
  };
}

/** Git cannot see unsaved text, and saving it later would undo what git has written. Returns false if the user cancels. */
async function saveFirst({ worktree }: Action): Promise<boolean> {
  const unsaved = vscode.workspace.textDocuments.filter(
    ({ isDirty, uri }) => isDirty && pathIn(worktree.rootUri, uri),
  );
  if (unsaved.length === 0) return true;
  const question = `Save ${count(unsaved.length, 'file')} first?`;
  if (!(await confirm(question, 'Git is about to change files, and cannot see unsaved text.', 'Save')))
    return false;
  return (await Promise.all(unsaved.map(async (document) => document.save()))).every(Boolean);
}

/** Runs git with a progress bar, and has the editor read the repository again, however that ends. */
function perform<T>({ worktree }: Action, title: string, work: () => Promise<T>): Promise<T> {
  return withProgress({ title, viewId: 'gitDht.sync' }, () => work().finally(() => worktree.status()));
}

async function combine(
  action: Action,
  operation: string,
  done: string,
  work: () => Promise<git.ActionOutcome>,
): Promise<void> {
  if ((await perform(action, operation, work)) === 'done') return showStatus(done);
  const message = `The ${operation} has left conflicts. Resolve them, or abort it, in Source Control.`;
  void warn(message, 'Open Source Control').then(
    (chosen) => chosen && vscode.commands.executeCommand('workbench.view.scm'),
  );
}

const STASH_NOTE = 'Your uncommitted changes are stashed first, and put back afterwards.';

async function checkOut(action: Action): Promise<void> {
  const { cwd, target, name } = action;
  const stranded = await git.commitsOnlyInHead(cwd);
  const detail = `No branch holds the ${count(stranded, 'commit')} that you made on the detached HEAD, so you would lose sight of that work.`;
  if (stranded > 0 && !(await confirm(`Check out ${name}?`, detail, 'Check Out'))) return;
  if (!(await saveFirst(action))) return;
  const branch = await perform(action, 'Checking out', () => git.checkOut(cwd, target));
  showStatus(branch ? `Switched to ${branch}` : `Checked out ${name}, detached`);
}

async function merge(action: Action): Promise<void> {
  const { cwd, target, name, mine } = action;
  if (!(await saveFirst(action))) return;
  if (
    (await git.hasUncommittedChanges(cwd)) &&
    !(await confirm(`Merge ${name} into ${mine}?`, STASH_NOTE, 'Merge'))
  )
    return;
  await combine(action, 'merge', `Merged ${name}`, () => git.merge(cwd, target));
}

async function rebase(action: Action): Promise<void> {
  const { cwd, target, name, mine } = action;
  if (!(await saveFirst(action))) return;
  const [commits, isDirty] = [await git.commitsToRebase(cwd, target), await git.hasUncommittedChanges(cwd)];
  const risks = [
    ...(commits > 0
      ? [
          `This rewrites ${count(commits, 'commit')} of ${mine}. Whatever you have pushed of that needs a force push.`,
        ]
      : []),
    ...(isDirty ? [STASH_NOTE] : []),
  ];
  if (risks.length > 0 && !(await confirm(`Rebase ${mine} onto ${name}?`, risks.join('\n'), 'Rebase')))
    return;
  await combine(action, 'rebase', `Rebased onto ${name}`, () => git.rebase(cwd, target));
}

async function cherryPick(action: Action): Promise<void> {
  const { cwd, target, name, mine } = action;
  if (!(await saveFirst(action))) return;
  const detail =
    'You have uncommitted changes. If it conflicts, resolving or aborting it may cost you those.';
  if (
    (await git.hasUncommittedChanges(cwd)) &&
    !(await confirm(`Cherry-pick ${name} onto ${mine}?`, detail, 'Cherry-Pick'))
  )
    return;
  await combine(action, 'cherry-pick', `Cherry-picked ${name}`, () => git.cherryPick(cwd, target));
}

async function openWorktree(action: Action): Promise<void> {
  const { cwd, target, name } = action;
  const folder = await ask({
    title: 'Open in Worktree',
    prompt: `The folder to create for ${name}`,
    value: `${cwd}-${(git.localName(target) ?? name).replace(/[^\p{L}\p{N}._-]+/gu, '-')}`,
    check: (text) =>
      !isAbsolute(text) ? 'Enter a full path' : existsSync(text) ? 'This exists already' : undefined,
  });
  if (!folder) return;
  await perform(action, 'Making the worktree', () => git.addWorktree(cwd, target, folder));
  const uri = vscode.Uri.file(folder);
  void inform(`${name} is checked out in ${folder}.`, 'Open in New Window', 'Add to Workspace').then(
    (chosen) => {
      if (chosen === 'Add to Workspace')
        vscode.workspace.updateWorkspaceFolders(vscode.workspace.workspaceFolders?.length ?? 0, 0, { uri });
      else if (chosen)
        void vscode.commands.executeCommand('vscode.openFolder', uri, { forceNewWindow: true });
    },
  );
}

async function createBranch(action: Action): Promise<void> {
  const { cwd, target } = action;
  const branch = await ask({
    title: 'Create Branch',
    prompt: `The name of a new local branch at ${shortId(target.id)}`,
  });
  if (!branch) return;
  await perform(action, 'Creating the branch', () => git.createBranch(cwd, target, branch));
  showStatus(`Created the branch ${branch}`);
}

export function registerRowActions(feature: FeatureContext): vscode.Disposable[] {
  const actions: Record<string, (action: Action) => unknown> = {
    checkOut,
    openWorktree,
    merge,
    rebase,
    cherryPick,
    branchFromCommit: createBranch,
    compareWithMine: ({ node, worktree, name }) =>
      compareWithMine(feature.agent, node.comparison, worktree.rootUri, name),
    // Unlike a Uri, a string keeps the escapes of a branch's name.
    openOnHost: ({ node, target }) =>
      vscode.commands.executeCommand(
        'vscode.open',
        webUrl(node.comparison.host!, target.id, target.branch?.source),
      ),
  };
  return Object.entries(actions).map(([id, run]) =>
    rowCommand<ChangesNode>(`gitDht.${id}`, (node) => run(actionOn(feature, node))),
  );
}

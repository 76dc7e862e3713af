import type * as vscode from 'vscode';
import { runPush, type Progress, type PushOutcome } from '../../agent/client/index.ts';
import { DhtError } from '../../shared/errors.ts';
import { gitFailureIn } from '../../shared/git/failure.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import type { FeatureContext } from '../feature.ts';
import type { GitRepository } from '../model/git-extension.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { pickUnlessOne, showStatus, withProgress } from '../ui/dialogs.ts';
import { needsPrompt } from './login.ts';

const PROGRESS = /^(?:remote: )?([A-Z][a-z]+ [a-z]+): +(?:\d+% \((\d+)\/(\d+)\)|\d+)/;
const NOISE = /^(Delta compression|Total \d|hint:|error: failed to push some refs)/;
const MAX_REASON_LINES = 5;

/** Where a branch without an upstream goes. Git decides for any other. */
interface Destination {
  remote?: string;
  ref?: string;
}

async function destination(worktree: GitRepository): Promise<Destination | undefined> {
  await worktree.status();
  const { HEAD: { name, commit, upstream } = {}, remotes } = worktree.state;
  if (!commit) throw new DhtError('no-commits', 'there is nothing to push yet; make a commit first');
  if (!name) throw new DhtError('detached-head', 'no branch is checked out; switch to one first');
  if (upstream) return {};
  if (remotes.length === 0)
    throw new DhtError('no-suitable-remote', 'there is no remote to push to; use Publish Repository');
  const choices = remotes.map((remote) => ({ value: remote.name, label: remote.name, icon: 'cloud' }));
  const remote = await pickUnlessOne(`Choose a remote for ${name}`, choices);
  return remote ? { remote, ref: BRANCHES + name } : undefined;
}

function lastProgress(text: string): Progress | undefined {
  const line = text.split(/[\r\n]/).findLast((each) => PROGRESS.test(each));
  const match = PROGRESS.exec(line ?? '');
  return match ? { phase: match[1], done: Number(match[2] ?? 0), total: Number(match[3] ?? 0) } : undefined;
}

/** Parses the ref lines of `git push --porcelain`. */
function refsIn(stdout: string): { flag: string; name: string; summary: string }[] {
  const lines = [...stdout.matchAll(/^(.)\t.*:(?:refs\/heads\/)?(.*)\t(.*)$/gm)];
  return lines.map(([, flag, name, summary]) => ({ flag, name, summary }));
}

export function pushFailure({ stdout, stderr }: PushOutcome): DhtError {
  const refused = refsIn(stdout).filter(({ flag }) => flag === '!');
  // The Git extension pushes without --porcelain, and git then lists the refs on standard error.
  const behind =
    refused.find(({ summary }) => /\((fetch first|non-fast-forward)\)/.test(summary))?.name ??
    /-> (\S+) \((?:fetch first|non-fast-forward)\)/.exec(stderr)?.[1];
  if (behind) {
    const message = `the remote's ${behind} has commits that yours lacks; pull, then push again`;
    return new DhtError('non-fast-forward', message);
  }
  if (gitFailureIn(stderr) === 'authentication-failed')
    return new DhtError('authentication-failed', 'the push failed: authentication failed');
  // A hook may print its reason on either stream.
  const output = [
    ...stdout.split('\n').filter((line) => !/^(To |Done$|.\t)/.test(line)),
    ...stderr.split(/[\r\n]/),
  ];
  const reasons = [
    ...output
      .filter((line) => line.trim() && !PROGRESS.test(line) && !NOISE.test(line))
      .map((line) => line.replace(/^(error|fatal): /, '')),
    ...refused.map(({ name, summary }) => `${name} ${summary}`),
  ];
  const cause =
    reasons.slice(-MAX_REASON_LINES).join('\n') || 'Git gave no reason; a pre-push hook may have refused it';
  return new DhtError('git-failed', `the push failed: ${cause}`);
}

/** Runs `git push ARGS` through the agent, with its progress. That git cannot prompt. */
export function pushWithProgress(
  { context }: FeatureContext,
  worktree: GitRepository,
  title: string,
  args: string[],
): Promise<PushOutcome> {
  return withProgress({ title }, ({ signal, onProgress }) =>
    runPush(['--porcelain', '--progress', ...args], {
      cwd: worktree.rootUri.fsPath,
      helperPath: context.asAbsolutePath('dist/bin/git-remote-dht'),
      byEditor: true,
      signal,
      onStderr(text) {
        const progress = lastProgress(text);
        if (progress) onProgress(progress);
      },
    }),
  ).finally(() => void worktree.status());
}

/** Runs a push of the Git extension, which has the editor's sign-in and prompts, but neither progress nor a way to cancel. */
export async function pushInEditor(title: string, work: () => Promise<void>): Promise<void> {
  try {
    await withProgress({ title, cancellable: false }, work);
  } catch (error) {
    const { stdout, stderr } = error as Partial<PushOutcome>;
    if (typeof stderr !== 'string') throw error;
    const failure = pushFailure({ status: 1, stdout: stdout ?? '', stderr });
    // The editor has just asked for a login, so Sign In is no remedy.
    throw failure.code === 'UNAUTHENTICATED' ? new DhtError('git-failed', failure.message) : failure;
  }
}

async function push(feature: FeatureContext, row: unknown): Promise<void> {
  const repository = await chooseRepository(feature, row, { unregistered: true });
  if (!repository) return;
  const worktree = feature.workspace.worktreeOf(repository);
  const target = await destination(worktree);
  if (!target) return;
  const { remote, ref } = target;
  const title = `Pushing ${repository.name}`;
  const outcome = await pushWithProgress(
    feature,
    worktree,
    title,
    remote && ref ? ['--set-upstream', '--', remote, ref] : [],
  );
  if (outcome.status !== 0) {
    if (!needsPrompt(outcome.stderr)) throw pushFailure(outcome);
    await pushInEditor(title, () => worktree.push(remote, ref, remote !== undefined));
    return showStatus(`Pushed ${worktree.state.HEAD?.name ?? repository.name}`);
  }
  const moved = refsIn(outcome.stdout).filter(({ flag }) => flag !== '=');
  showStatus(
    moved.length > 0 ? `Pushed ${moved.map(({ name }) => name).join(', ')}` : 'There was nothing new to push',
  );
}

export function registerPush(feature: FeatureContext): vscode.Disposable[] {
  return [command('gitDht.push', (row) => push(feature, row))];
}

import type * as vscode from 'vscode';
import { blameOldGit } from '../../agent/commands/git-version.ts';
import { DhtError } from '../../shared/errors.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import type { FeatureContext } from '../feature.ts';
import type { GitRepository } from '../model/git-extension.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { askUrl } from '../ui/ask-url.ts';
import { chooseRepository, type Requirement } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { ask, pick, showStatus, withProgress } from '../ui/dialogs.ts';
import { isOnGitHub, needsPrompt, withSignIn } from './login.ts';
import { pushFailure, pushInEditor, pushWithProgress } from './push.ts';

interface NewRemote {
  name: string;
  url: string;
}

/** Asks for a URL, and for a name unless `origin` is free or a remote has that URL already. */
async function askRemote(
  worktree: GitRepository,
  title: string,
  prompt: string,
): Promise<NewRemote | undefined> {
  const url = await askUrl(title, prompt);
  if (!url) return undefined;
  await worktree.status();
  const { remotes } = worktree.state;
  const taken = (name: string): boolean => remotes.some((remote) => remote.name === name);
  const check = (text: string): string | undefined => {
    if (taken(text)) return 'A remote has this name already';
    return /^\w[\w-]*$/.test(text) ? undefined : 'Use letters, digits, "_" and "-"';
  };
  const name =
    remotes.find(({ fetchUrl }) => fetchUrl === url)?.name ??
    (taken('origin')
      ? await ask({ title, prompt: 'A name for the new remote', value: 'cluster', check })
      : 'origin');
  return name ? { name, url } : undefined;
}

/** Runs `work` with the remote in place. If it fails, a remote that was added for it is removed. */
async function withRemote(
  worktree: GitRepository,
  { name, url }: NewRemote,
  work: () => Promise<void>,
): Promise<void> {
  const isNew = !worktree.state.remotes.some((remote) => remote.name === name);
  if (isNew) await worktree.addRemote(name, url);
  try {
    await work();
  } catch (error) {
    if (isNew) await worktree.removeRemote(name);
    throw error;
  }
}

/** Registers the repository, and undoes that if `remote` turns out not to be a repository on a cluster. */
async function register(
  { agent }: FeatureContext,
  path: string,
  remote?: string,
  { clusterOnly = true } = {},
): Promise<void> {
  const { repositories: before } = await agent.call('status', {});
  const status = await withProgress({ title: 'Connecting to the cluster' }, (options) =>
    agent.call('register', { path, byEditor: true }, options),
  );
  const { state, message, plain, url } = status.remotes.find(({ name }) => name === remote) ?? {};
  if (!(plain && clusterOnly) && state !== 'ignored' && state !== 'missing' && state !== 'offline') return;
  if (!before.some(({ gitDir }) => gitDir === status.gitDir)) await agent.call('unregister', { path });
  if (plain && clusterOnly) throw new DhtError('not-a-cluster', `${url} is not a Git DHT cluster`);
  const advice = state === 'missing' ? '; to create it, use Publish Repository' : '';
  throw new DhtError('repository-not-found', `${message}${advice}`);
}

/** Prefetches from the remotes that the repository has, of whatever kind. */
async function start({ agent }: FeatureContext, { path, name }: WorkspaceRepository): Promise<void> {
  await withProgress({ title: 'Contacting the remote' }, (options) =>
    agent.call('register', { path, byEditor: true }, options),
  ).catch(async (error: unknown) => {
    throw await blameOldGit(error);
  });
  showStatus(`${name} is prefetched from now on`);
}

async function connect(feature: FeatureContext, repository: WorkspaceRepository): Promise<void> {
  const { agent, workspace } = feature;
  const { path, name } = repository;
  if (!repository.status && (await agent.call('clusterRemotes', { path })).remotes.length > 0) {
    await register(feature, path);
  } else {
    const worktree = workspace.worktreeOf(repository);
    const remote = await askRemote(worktree, 'Connect to Cluster', `The URL of ${name} on the cluster`);
    if (!remote) return;
    await withRemote(worktree, remote, () => register(feature, path, remote.name));
  }
  showStatus(`${name} is connected`);
}

async function publish(feature: FeatureContext, repository: WorkspaceRepository): Promise<void> {
  const worktree = feature.workspace.worktreeOf(repository);
  await worktree.status();
  const { name: branch, commit, upstream } = worktree.state.HEAD ?? {};
  if (!commit) throw new DhtError('no-commits', 'there is nothing to publish yet; make a commit first');
  if (!branch) throw new DhtError('detached-head', 'no branch is checked out; switch to one first');
  const prompt = 'The URL of the new repository on the cluster';
  const remote = await askRemote(worktree, 'Publish Repository', prompt);
  if (!remote) return;
  const others = await pick('Choose what to publish', [
    { value: [], label: 'The current branch', description: branch, icon: 'git-branch' },
    { value: ['refs/heads/*', 'refs/tags/*'], label: 'All branches and tags', icon: 'repo' },
  ]);
  if (!others) return;
  const title = `Publishing ${repository.name}`;
  const push = (refs: string[], setUpstream = false): Promise<void> =>
    withSignIn({ cwd: worktree.rootUri.fsPath, url: remote.url }, async () => {
      const refspecs = refs.map((each) => `${each}:${each}`);
      const args = [...(setUpstream ? ['--set-upstream'] : []), '--', remote.name, ...refspecs];
      const outcome = await pushWithProgress(feature, worktree, title, args);
      if (outcome.status === 0) return;
      // The editor signs in to GitHub by itself. Any other token is stored, so that the next push and the agent have it.
      if (!isOnGitHub(remote.url) || !needsPrompt(outcome.stderr)) throw pushFailure(outcome);
      for (const refspec of refspecs)
        await pushInEditor(title, () => worktree.push(remote.name, refspec, setUpstream));
    });
  // The branch goes first and alone, so that it becomes the default branch, and only it gets an upstream.
  await withRemote(worktree, remote, () => push([BRANCHES + branch], !upstream));
  if (others.length > 0) await push(others);
  await register(feature, repository.path, remote.name, { clusterOnly: false });
  showStatus(`Published ${repository.name}`);
}

async function disconnect(feature: FeatureContext, row: unknown): Promise<void> {
  const repository = await chooseRepository(feature, row);
  if (!repository) return;
  await feature.agent.call('unregister', { path: repository.path });
  showStatus(`${repository.name} is no longer prefetched`);
}

export function registerConnectCommands(feature: FeatureContext): vscode.Disposable[] {
  const setUp =
    (step: typeof connect, only?: Requirement['only']) =>
    async (row: unknown): Promise<void> => {
      const repository = await chooseRepository(feature, row, { unregistered: true, only });
      if (!repository) return;
      repository.connecting = true;
      await step(feature, repository).finally(() => (repository.connecting = false));
    };
  const otherwise = 'Every repository here is prefetched already.';
  // A repository without a remote must not hide the error of another.
  const test = ({ status, offered, failure }: WorkspaceRepository): boolean =>
    !status && (feature.workspace.failures.length === 0 || offered?.length !== 0 || failure !== undefined);
  return [
    command('gitDht.start', setUp(start, { test, otherwise })),
    command('gitDht.connect', setUp(connect)),
    command('gitDht.publish', setUp(publish)),
    command('gitDht.disconnect', (row) => disconnect(feature, row)),
  ];
}

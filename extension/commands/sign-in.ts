import type * as vscode from 'vscode';
import { TRUST_LOGIN, type RemoteStatus } from '../../agent/client/api.ts';
import * as credentials from '../../agent/commands/sign-in.ts';
import { system } from '../../platform/system.ts';
import { DhtError } from '../../shared/errors.ts';
import { clusterUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { ask, confirm, notify, pick, pickUnlessOne, showStatus } from '../ui/dialogs.ts';

const HELPERS = [
  { value: 'cache --timeout=86400', label: 'In memory', detail: 'For a day, or until this machine restarts' },
  { value: 'store', label: 'On disk', detail: 'Unencrypted, in a file that only you can read' },
].filter(({ value }) => system.hasCredentialCache || value === 'store');

function isHttp({ url, via = url }: { url: string; via?: string }): boolean {
  return clusterUrl(via) !== undefined;
}

/** Asks for credentials and gives them to Git. Returns false if the user cancels. */
export async function askCredentials(cwd: string, url: string): Promise<boolean> {
  const account = { cwd, url };
  const title = `Sign in to ${credentials.httpUrl(url).host}`;
  const check = (answer: string): string | undefined => (answer ? undefined : 'This cannot be empty');
  const username = await ask({ title, prompt: 'User name', check });
  const token = username && (await ask({ title, prompt: 'Access token', password: true, check }));
  if (!username || !token) return false;
  if (!(await credentials.hasCredentialHelper(account))) {
    const prompt = 'Git has no credential helper for this server. Where should it keep the token?';
    const helper = await pick(prompt, HELPERS);
    if (!helper) return false;
    await credentials.setCredentialHelper(account, helper);
  }
  await credentials.storeCredentials(account, username, token);
  return true;
}

/** Asks for what the agent needs to authenticate to a remote. Returns false if the user cancels. */
async function provideLogin(repository: WorkspaceRepository, status: RemoteStatus): Promise<boolean> {
  const { path, worktrees } = repository;
  const { url, untrusted } = status;
  const http = isHttp({ url });
  // The editor cannot supply an SSH key or a host key, so an SSH remote is only tried again.
  if (!untrusted) return !http || askCredentials(path, url);
  const means = http ? 'credential helper' : 'ssh-agent and SSH setup';
  const detail = `Allow this if a fetch from ${url} never asks you to type, touch or confirm anything. Otherwise it would ask at each poll.\n\nThis sets ${TRUST_LOGIN} in the repository's Git configuration.`;
  if (!(await confirm(`Use your ${means} in the background?`, detail, 'Allow'))) return false;
  await worktrees[0].setConfig(TRUST_LOGIN, 'true');
  return true;
}

async function signIn(feature: FeatureContext, row: unknown): Promise<void> {
  const repository = await chooseRepository(feature, row, {
    only: {
      test: ({ remotes }) => remotes.some(({ outcome }) => outcome === 'failed'),
      otherwise: 'No remote is asking for credentials.',
    },
  });
  if (!repository) return;
  const { path } = repository;
  // A remote that has a mirror is prefetched from the mirror, so that is where to sign in.
  const remotes = repository.remotes.map((each) => ({ ...each, url: each.via ?? each.url }));
  const refusing = remotes.filter(({ pausedBy }) => pausedBy === 'credentials');
  const offered = refusing.length > 0 ? refusing : remotes;
  const choices = offered.map((value) => ({ value, label: value.name, description: value.url }));
  const remote = await pickUnlessOne('Choose a remote', choices);
  if (!remote || !(await provideLogin(repository, remote))) return;
  const { failures } = await feature.agent.call('prefetch', { path });
  const failure = failures.find((each) => each.remote === remote.name);
  if (failure?.code === 'UNAUTHENTICATED' && !remote.untrusted && isHttp(remote))
    throw DhtError.received(failure).withMessage(`${remote.url} refused this token`);
  if (failure) throw DhtError.received(failure);
  showStatus('Signed in');
}

function serverOf({ url, via = url }: { url: string; via?: string }): string {
  return credentials.httpUrl(via).origin;
}

async function signOut(feature: FeatureContext, row: unknown): Promise<void> {
  const repository = await chooseRepository(feature, row, {
    only: { test: ({ remotes }) => remotes.some(isHttp), otherwise: 'No remote here uses a token.' },
  });
  if (!repository) return;
  const servers = new Set(repository.remotes.filter(isHttp).map(serverOf));
  const choices = [...servers].map((value) => ({ value, label: value }));
  const server = await pickUnlessOne('Sign out of which server?', choices);
  if (!server) return;

  let erased = false;
  try {
    // Each repository may have helpers of its own, and a token for its own path.
    for (const { path, remotes } of feature.workspace.registered) {
      for (const { name } of remotes.filter((remote) => isHttp(remote) && serverOf(remote) === server))
        if (await credentials.eraseCredentials(path, name)) erased = true;
    }
  } finally {
    await feature.agent.call('forgetCredentials', { url: server });
  }
  const { host } = new URL(server);
  if (erased) showStatus(`Signed out of ${host}`);
  else notify(`Git has no token for ${host}.`);
}

export function registerSignInCommands(feature: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.signIn', (row) => signIn(feature, row)),
    command('gitDht.signOut', (row) => signOut(feature, row)),
  ];
}

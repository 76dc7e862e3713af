import type * as vscode from 'vscode';
import {
  hasCredentialHelper,
  httpUrl,
  setCredentialHelper,
  storeCredentials,
  TRUST_LOGIN,
  type RemoteStatus,
} from '../../agent/client/index.ts';
import { DhtError } from '../../shared/errors.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { ask, confirm, mention, pick } from '../ui/dialogs.ts';

const HELPERS = [
  { value: 'cache --timeout=86400', label: 'In memory', detail: 'For a day, or until this machine restarts' },
  { value: 'store', label: 'On disk', detail: 'Unencrypted, in a file that only you can read' },
].filter(({ value }) => process.platform !== 'win32' || value === 'store');

export function isHttp({ url, via = url }: { url: string; via?: string }): boolean {
  return /^(dht::)?https?:/i.test(via);
}

/** Asks for credentials and gives them to Git. False if the user gave up. */
export async function askCredentials(cwd: string, url: string): Promise<boolean> {
  const account = { cwd, url };
  const title = `Sign in to ${httpUrl(url).host}`;
  const check = (answer: string): string | undefined => (answer ? undefined : 'This cannot be empty');
  const username = await ask({ title, prompt: 'User name', check });
  const token = username && (await ask({ title, prompt: 'Access token', password: true, check }));
  if (!username || !token) return false;
  if (!(await hasCredentialHelper(account))) {
    const helper = await pick(
      'Git has no credential helper for this server. Where should it keep the token?',
      HELPERS,
    );
    if (!helper) return false;
    await setCredentialHelper(account, helper);
  }
  await storeCredentials(account, username, token);
  return true;
}

/** Does what may get the agent into `remote`. False if the user gave up. */
async function provideLogin(
  { path, worktrees }: WorkspaceRepository,
  { url, untrusted }: RemoteStatus,
): Promise<boolean> {
  const http = isHttp({ url });
  // Of a key or a host key, there is nothing to ask: the remote is only tried again.
  if (!untrusted) return !http || askCredentials(path, url);
  const means = http ? 'credential helper' : 'ssh-agent and SSH setup';
  const detail = `Allow this if a fetch from ${url} never asks you to type, touch or confirm anything. Otherwise it would ask at each poll.\n\nThis sets ${TRUST_LOGIN} in the repository's Git configuration.`;
  if (!(await confirm(`Use your ${means} in the background?`, detail, 'Allow'))) return false;
  await worktrees[0].setConfig(TRUST_LOGIN, 'true');
  return true;
}

async function signIn(services: Services, row: unknown): Promise<void> {
  const repository = await chooseRepository(services, row, {
    only: {
      test: ({ remotes }) => remotes.some(({ outcome }) => outcome === 'failed'),
      otherwise: 'No remote is asking for credentials.',
    },
  });
  if (!repository) return;
  const { path } = repository;
  // A remote with a mirror is prefetched from there.
  const remotes = repository.remotes.map((each) => ({ ...each, url: each.via ?? each.url }));
  const refusing = remotes.filter(({ pausedBy }) => pausedBy === 'credentials');
  const choices = (refusing.length > 0 ? refusing : remotes).map((value) => ({
    value,
    label: value.name,
    description: value.url,
  }));
  const remote = choices.length === 1 ? choices[0].value : await pick('Choose a remote', choices);
  if (!remote || !(await provideLogin(repository, remote))) return;
  const { failures } = await services.link.call('prefetch', { path });
  const failure = failures.find((each) => each.remote === remote.name);
  if (failure?.code === 'UNAUTHENTICATED' && !remote.untrusted && isHttp(remote))
    throw new DhtError(failure.code, `${remote.url} refused this token`);
  if (failure) throw new DhtError(failure.code, failure.message);
  mention('Signed in');
}

export function registerSignIn(services: Services): vscode.Disposable[] {
  return [command('gitDht.signIn', (row) => signIn(services, row))];
}

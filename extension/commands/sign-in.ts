import type * as vscode from 'vscode';
import { hasCredentialHelper, setCredentialHelper, storeCredentials } from '../../agent/client/index.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { ask, mention, pick } from '../ui/dialogs.ts';
import { command } from '../ui/errors.ts';

const HELPERS = [
  { value: 'cache --timeout=86400', label: 'In memory', detail: 'For a day, or until this machine restarts' },
  { value: 'store', label: 'On disk', detail: 'Unencrypted, in a file that only you can read' },
].filter(({ value }) => process.platform !== 'win32' || value === 'store');

/** Asks for credentials and gives them to Git. False if the user gave up. */
export async function askCredentials(cwd: string, url: string): Promise<boolean> {
  const account = { cwd, url };
  const title = `Sign in to ${new URL(url.replace(/^dht::/, '')).host}`;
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

async function signIn(services: Services, row: unknown): Promise<void> {
  const repository = await chooseRepository(services, row, {
    only: {
      test: ({ remotes }) => remotes.some(({ outcome }) => outcome === 'failed'),
      otherwise: 'No cluster is asking for credentials.',
    },
  });
  if (!repository) return;
  const { path, remotes } = repository;
  const refusing = remotes.filter(({ pausedBy }) => pausedBy === 'credentials');
  const choices = (refusing.length > 0 ? refusing : remotes).map((value) => ({
    value,
    label: value.name,
    description: value.url,
  }));
  const remote = choices.length === 1 ? choices[0].value : await pick('Choose a remote', choices);
  if (!remote || !(await askCredentials(path, remote.url))) return;
  const { failures } = await services.link.call('prefetch', { path });
  const failure = failures.find((each) => each.remote === remote.name);
  if (failure?.code === 'UNAUTHENTICATED')
    throw new DhtError(failure.code, `${remote.url} refused this token`);
  if (failure) throw new DhtError(failure.code, failure.message);
  mention('Signed in');
}

export function registerSignIn(services: Services): vscode.Disposable[] {
  return [command('gitDht.signIn', (row) => signIn(services, row))];
}

import type * as vscode from 'vscode';
import { hostBehindCache } from '../../agent/commands/caches.ts';
import * as credentials from '../../agent/commands/sign-in.ts';
import { DhtError } from '../../shared/errors.ts';
import { clusterUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { inform, notify, pickUnlessOne, showStatus } from '../ui/dialogs.ts';
import { allowLogins, loginQuestion, withNewToken } from './login.ts';

function isHttp({ url, via = url }: { url: string; via?: string }): boolean {
  return clusterUrl(via) !== undefined;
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
  if (!remote) return;
  const prefetch = async (): Promise<void> => {
    const { failures } = await feature.agent.call('prefetch', { path });
    const failure = failures.find((each) => each.remote === remote.name);
    if (failure) throw DhtError.received(failure);
  };
  if (remote.untrusted) {
    if (!(await inform(loginQuestion(), 'Allow'))) return;
    await allowLogins(feature);
  }
  // The editor cannot supply an SSH key or a host key, so an SSH remote is only tried again.
  if (remote.untrusted || !isHttp(remote)) await prefetch();
  else await withNewToken({ cwd: path, url: (await hostBehindCache(remote.url)) ?? remote.url }, prefetch);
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
  let cachedHost: string | undefined;
  try {
    // Each repository may have helpers of its own, and a token for its own path.
    for (const { path, remotes } of feature.workspace.registered) {
      for (const { name, url, via = url } of remotes.filter(
        (remote) => isHttp(remote) && serverOf(remote) === server,
      )) {
        if (await credentials.eraseCredentials(path, name)) erased = true;
        cachedHost ??= await hostBehindCache(via);
      }
    }
  } finally {
    await feature.agent.call('forgetCredentials', { url: server });
  }
  const { host } = new URL(server);
  if (cachedHost)
    notify(
      `The cache at ${host} still gets your login for ${new URL(cachedHost).host}. To end that, remove the cache from your settings.`,
    );
  else if (erased) showStatus(`Signed out of ${host}`);
  else notify(`Git has no token for ${host}.`);
}

export function registerSignInCommands(feature: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.signIn', (row) => signIn(feature, row)),
    command('gitDht.allowLogin', () => feature.agent.start().then(() => allowLogins(feature))),
    command('gitDht.signOut', (row) => signOut(feature, row)),
  ];
}

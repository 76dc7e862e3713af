import type * as vscode from 'vscode';
import { eraseCredentials, httpUrl } from '../../agent/client/index.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { inform, mention, pick } from '../ui/dialogs.ts';
import { isHttp } from './sign-in.ts';

function serverOf({ url, via = url }: { url: string; via?: string }): string {
  return httpUrl(via).origin;
}

async function signOut(services: Services, row: unknown): Promise<void> {
  const repository = await chooseRepository(services, row, {
    only: { test: ({ remotes }) => remotes.some(isHttp), otherwise: 'No remote here uses a token.' },
  });
  if (!repository) return;
  const choices = [...new Set(repository.remotes.filter(isHttp).map(serverOf))].map((value) => ({
    value,
    label: value,
  }));
  const server = choices.length === 1 ? choices[0].value : await pick('Sign out of which server?', choices);
  if (!server) return;

  let erased = false;
  try {
    // Each repository may have helpers of its own, and a token for its own path.
    for (const { path, remotes } of services.workspace.registered) {
      for (const { name } of remotes.filter((remote) => isHttp(remote) && serverOf(remote) === server))
        if (await eraseCredentials(path, name)) erased = true;
    }
  } finally {
    await services.link.call('forgetCredentials', { url: server });
  }
  const { host } = new URL(server);
  if (erased) mention(`Signed out of ${host}`);
  else void inform(`Git has no token for ${host}.`);
}

export function registerSignOut(services: Services): vscode.Disposable[] {
  return [command('gitDht.signOut', (row) => signOut(services, row))];
}

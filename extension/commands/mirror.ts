import { homedir } from 'node:os';
import * as vscode from 'vscode';
import { withPassword, type MirrorSettings } from '../../agent/client/index.ts';
import { DhtError } from '../../shared/errors.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Services } from '../services.ts';
import { askUrl } from '../ui/ask-url.ts';
import { command } from '../ui/command.ts';
import { ask, inform, mention, warn, withProgress } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';
import { askCredentials } from './sign-in.ts';

const TITLE = 'Create Mirror';
/** A host may deny that a private repository exists. */
const UPSTREAM_REFUSED = /refuses the credentials|has no such repository/;
const HTTP = /^https?:\/\//i;

function complaint(text: string): string | undefined {
  if (!text || (HTTP.test(text) && !URL.canParse(text))) return 'Enter an HTTPS or SSH URL';
  return HTTP.test(text) && new URL(text).password
    ? 'Leave the token out of the URL. You will be asked for it.'
    : undefined;
}

/** The remotes of an open repository, `origin` first and without credentials. */
function remotesOf({ worktrees }: WorkspaceRepository): { name: string; url: string }[] {
  return worktrees[0].state.remotes
    .map(({ name, fetchUrl = '' }) => ({
      name,
      url: fetchUrl.replace(/^(?:dht::)?(https?:\/\/)([^/]*@)?/i, '$1'),
    }))
    .sort((a, b) => Number(b.name === 'origin') - Number(a.name === 'origin'));
}

async function withToken(upstream: string): Promise<string | undefined> {
  const token = await ask({
    title: TITLE,
    prompt: `A token for ${new URL(upstream).host} that can only read. The cluster keeps it.`,
    password: true,
    check: (text) => (text ? undefined : 'This cannot be empty'),
  });
  return token ? withPassword(upstream, token) : undefined;
}

/** Asks once for what the cluster wants, and once for what the upstream wants. Undefined if the user gave up. */
async function create({ link }: Services, url: string, given: string): Promise<MirrorSettings | undefined> {
  let signedIn = false;
  for (let upstream: string | undefined = given; upstream;) {
    const params = { url, upstream };
    try {
      return await withProgress({ title: `Mirroring ${given}` }, (options) =>
        link.call('mirrorRepository', params, options),
      );
    } catch (error) {
      const { code, message } = DhtError.from(error);
      if (code === 'UNAUTHENTICATED' && !signedIn) {
        if (!(await askCredentials(homedir(), url))) return undefined;
        signedIn = true;
      } else if (upstream === given && HTTP.test(given) && UPSTREAM_REFUSED.test(message)) {
        upstream = await withToken(given);
      } else throw error;
    }
  }
  return undefined;
}

async function offer({ link, workspace }: Services, mirror: MirrorSettings, upstream: string): Promise<void> {
  const { active, repositories } = workspace;
  const matches = (repository: WorkspaceRepository): string | undefined =>
    remotesOf(repository).find(({ url }) => url === upstream)?.name;
  const candidates = active ? [active, ...repositories] : repositories;
  const repository = candidates.find(matches) ?? candidates.at(0);
  const prefetch =
    repository && remotesOf(repository).length > 0 ? [`Prefetch ${repository.name} Through It`] : [];
  const chosen = await inform(`${mirror.url} mirrors ${mirror.upstream}.`, ...prefetch, 'Copy Webhook');
  if (chosen === 'Copy Webhook') {
    await vscode.env.clipboard.writeText(`URL: ${mirror.webhook.url}\nSecret: ${mirror.webhook.secret}\n`);
    mention("Copied the webhook's URL and secret");
  } else if (chosen && repository) {
    const params = { path: repository.path, via: mirror.url, remote: matches(repository) };
    const { warning } = await withProgress({ title: 'Connecting to the mirror' }, (options) =>
      link.call('registerVia', params, options),
    );
    if (warning) void warn(`${warning}.`);
    else mention(`${repository.name} is prefetched through the mirror`);
  }
}

async function mirror(services: Services): Promise<void> {
  const { link, workspace } = services;
  await link.start();
  await workspace.settled();
  const open = workspace.active ?? workspace.repositories.at(0);
  const upstream = await ask({
    title: TITLE,
    prompt: 'The URL of the repository to follow',
    value: open && remotesOf(open).at(0)?.url,
    check: complaint,
  });
  const url = upstream && (await askUrl(TITLE, 'The URL that the mirror is to have on the cluster'));
  const made = upstream && url && (await create(services, url, upstream));
  if (made) offer(services, made, upstream).catch(reportError);
}

export function registerMirror(services: Services): vscode.Disposable[] {
  return [command('gitDht.mirror', () => mirror(services))];
}

import { homedir } from 'node:os';
import * as vscode from 'vscode';
import { withPassword, type MirrorSettings } from '../../agent/client/index.ts';
import { hostBehindCache } from '../../agent/commands/caches.ts';
import { recordSetting } from '../../agent/commands/editor-record.ts';
import { BITBUCKET_USERS, needsUserName } from '../../agent/commands/sign-in.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import {
  clusterUrl,
  parseGitUrl,
  parseHttpUrl,
  withoutCredentials,
  withoutDhtPrefix,
} from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { askUrl, TOKEN_IN_URL } from '../ui/ask-url.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { ask, inform, pickUnlessOne, showStatus, warn, withProgress } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';
import { sentence } from '../ui/text.ts';
import { withSignIn } from './login.ts';

const TITLE = 'Create Mirror';
const JOIN_TITLE = 'Prefetch Through Mirror';

/** Whether a token may help. A host may answer that a private repository does not exist. */
function upstreamNeedsToken(error: DhtError): boolean {
  // A node of the first release sends no reason.
  if (!error.reason) return /refuses the credentials|has no such repository/.test(error.message);
  return (
    hasReason(error, 'upstream-authentication-failed') || hasReason(error, 'upstream-repository-not-found')
  );
}

function checkUpstream(text: string): string | undefined {
  const url = parseHttpUrl(text);
  if (!text || (!url && parseGitUrl(text).transport === 'http')) return 'Enter an HTTPS or SSH URL';
  return url?.password ? TOKEN_IN_URL : undefined;
}

/** The remotes of an open repository, `origin` first and without credentials. */
function remotesOf({ worktrees }: WorkspaceRepository): { name: string; url: string }[] {
  return worktrees[0].state.remotes
    .map(({ name, fetchUrl = '' }) => ({
      name,
      url: clusterUrl(fetchUrl) ? withoutCredentials(withoutDhtPrefix(fetchUrl)) : fetchUrl,
    }))
    .sort((a, b) => Number(b.name === 'origin') - Number(a.name === 'origin'));
}

async function withToken(upstream: string): Promise<string | undefined> {
  const notEmpty = (text: string): string | undefined => (text ? undefined : 'This cannot be empty');
  const user = needsUserName(upstream)
    ? await ask({
        title: TITLE,
        prompt: `The user name. ${BITBUCKET_USERS}.`,
        value: 'x-token-auth',
        check: notEmpty,
      })
    : 'git';
  if (!user) return undefined;
  const token = await ask({
    title: TITLE,
    prompt: `A token for ${new URL(upstream).host} that can only read. The cluster keeps it.`,
    password: true,
    check: notEmpty,
  });
  return token ? withPassword(upstream, token, user) : undefined;
}

/**
 * Creates the mirror. It asks for the cluster's credentials if it wants some, and once for the upstream's. It returns
 * undefined if the user cancels.
 */
async function create(
  agent: AgentConnection,
  url: string,
  given: string,
): Promise<MirrorSettings | undefined> {
  for (let upstream: string | undefined = given; upstream;) {
    const params = { url, upstream, allowRefused: true };
    try {
      return await withSignIn({ cwd: homedir(), url }, () =>
        withProgress({ title: `Mirroring ${given}` }, (options) =>
          agent.call('mirrorRepository', params, options),
        ),
      );
    } catch (error) {
      const failure = DhtError.from(error);
      if (upstream !== given || !parseHttpUrl(given) || !upstreamNeedsToken(failure)) throw error;
      upstream = await withToken(given);
    }
  }
  return undefined;
}

/** Registers the repository, with `remote` prefetched from the mirror or cache at `via`. */
export async function prefetchThrough(
  agent: AgentConnection,
  { gitDir, path, name }: WorkspaceRepository,
  via: string,
  remote?: string,
): Promise<void> {
  const host = await hostBehindCache(via);
  const kind = host ? 'cache' : 'mirror';
  const { warning, remotes } = await withSignIn({ cwd: path, url: host ?? via }, () =>
    withProgress({ title: `Connecting to the ${kind}` }, (options) =>
      agent.call('registerVia', { path, via, remote, byEditor: true }, options),
    ),
  );
  // An uninstall removes this setting even from a repository that the command line has registered.
  const chosen = remote ?? (remotes.length === 1 ? remotes[0].name : 'origin');
  recordSetting({ gitDir, key: `remote.${chosen}.dhtVia`, value: via });
  if (warning) void warn(`${warning}.`);
  else showStatus(`${name} is prefetched through the ${kind}`);
}

async function joinMirror(feature: FeatureContext, row: unknown): Promise<void> {
  const repository = await chooseRepository(feature, row, { unregistered: true });
  if (!repository) return;
  await repository.worktrees[0].status();
  const choices = remotesOf(repository).map((value) => ({
    value,
    label: value.name,
    description: value.url,
  }));
  if (choices.length === 0)
    throw new DhtError(
      'no-suitable-remote',
      `${repository.name} has no remote that a mirror could follow; add one first`,
    );
  const remote = await pickUnlessOne('Choose the remote that the mirror follows', choices);
  const via = remote && (await askUrl(JOIN_TITLE, `The URL of the mirror of ${remote.url}`));
  if (!remote || !via) return;
  repository.connecting = true;
  try {
    await prefetchThrough(feature.agent, repository, via, remote.name);
  } catch (error) {
    if (!hasReason(error, 'repository-not-found')) throw error;
    const problem = `there is no mirror at ${via}, or you may not read it`;
    throw new DhtError('repository-not-found', problem, { advice: 'check the URL, or use Create Mirror' });
  } finally {
    repository.connecting = false;
  }
}

async function offerNextSteps(
  { agent, workspace }: FeatureContext,
  mirror: MirrorSettings,
  upstream: string,
): Promise<void> {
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
    showStatus("Copied the webhook's URL and secret");
  } else if (chosen && repository) {
    await prefetchThrough(agent, repository, mirror.url, matches(repository));
  }
}

async function mirror(feature: FeatureContext): Promise<void> {
  const { agent, workspace } = feature;
  await agent.start();
  await workspace.settled();
  const open = workspace.active ?? workspace.repositories.at(0);
  const upstream = await ask({
    title: TITLE,
    prompt: 'The URL of the repository to follow',
    value: open && remotesOf(open).at(0)?.url,
    check: checkUpstream,
  });
  const url = upstream && (await askUrl(TITLE, 'The URL of the new mirror on the cluster'));
  const made = upstream && url && (await create(agent, url, upstream));
  if (made && made.refused) void warn(`${sentence(made.refused)} The other refs follow.`);
  if (made) offerNextSteps(feature, made, upstream).catch(reportError);
}

export function registerMirror(feature: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.mirror', () => mirror(feature)),
    command('gitDht.joinMirror', (row) => joinMirror(feature, row)),
  ];
}

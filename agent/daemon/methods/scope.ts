// Finds the repositories of a cluster that a request means, and lends connections to them.
import { DhtError, hasCode } from '../../../shared/errors.ts';
import type { Scope } from '../../client/cluster-api.ts';
import type { InCluster } from '../../client/cluster-api.ts';
import { clusterUrl, notClusterUrl, withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import type { Connection } from '../../remote/connection.ts';
import type { ClusterContext } from '../../inspect/history/history.ts';
import { GitConfig } from '../../git/config.ts';
import { readRemotes, rewriteUrl, sourceUrl, type Remote } from '../../git/remotes.ts';
import { Repository } from '../../git/repository.ts';
import type { Agent } from '../agent.ts';
import { absolutePath, type CallContext } from './handler.ts';

interface Target {
  url: URL;
  gitDir?: string;
  remote?: string;
}

type Work<T> = (connection: Connection) => Promise<T>;

/** Whether a failure only shows that a remote which nobody named is a plain Git server. */
export function isForeign(error: unknown, { url, remote }: Scope): boolean {
  return hasCode(error, 'UNSUPPORTED') && url === undefined && remote === undefined;
}

export async function forEachIn<T>(scope: Scope, agent: Agent, work: Work<T>): Promise<T[]> {
  const targets = await resolve(scope, agent);
  return Promise.all(targets.map(({ url, gitDir }) => agent.pool.use(url, gitDir, work)));
}

/** For work that must not guess which repository is meant. */
export async function forOneIn<T>(scope: Scope, agent: Agent, work: Work<T>): Promise<T> {
  const targets = (scope.url ?? scope.path) === undefined ? [] : await resolve(scope, agent);
  if (targets.length === 1) return agent.pool.use(targets[0].url, targets[0].gitDir, work);
  if (targets.length === 0)
    throw new DhtError('no-suitable-remote', 'no remote here is on a cluster; give a URL');
  const names = targets.map(({ remote }) => remote).join(', ');
  throw new DhtError('ambiguous-remote', `several remotes may be meant; name one of them: ${names}`);
}

/**
 * Lends `work` the connection of the remote that is named, else of `origin`, else of the first. Without a name,
 * one that is known not to be a cluster comes last. The repository need not be registered.
 */
export async function withCluster<T>(
  { path, remote: name }: InCluster,
  { agent, signal }: CallContext,
  work: (context: ClusterContext) => Promise<T>,
): Promise<T> {
  const repository = await Repository.locate(absolutePath(path));
  const config = await GitConfig.read(repository);
  const remotes = httpRemotes(repository, config, agent);
  const likely = remotes.filter(({ foreign }) => !foreign);
  const found =
    name === undefined
      ? (likely.find(({ remote }) => remote.name === 'origin') ?? likely.at(0) ?? remotes.at(0))
      : remotes.find(({ remote }) => remote.name === name);
  if (!found) {
    const which = name === undefined ? 'no remote' : `no remote named "${name}"`;
    throw new DhtError(
      'remote-not-found',
      `${repository.path} has ${which} with an HTTP URL; add one with "git remote add"`,
    );
  }
  return agent.pool.use(found.url, repository.gitDir, (connection) =>
    work({ repository, config, remote: found.remote, connection, signal }),
  );
}

/** The remotes whose URL may be a cluster's. One is `foreign` if the agent polls or ignores it. */
function httpRemotes(
  { gitDir }: Repository,
  config: GitConfig,
  { registry }: Agent,
): { remote: Remote; url: URL; foreign: boolean }[] {
  const known = registry.statuses().find((status) => status.gitDir === gitDir)?.remotes ?? [];
  return readRemotes(config).flatMap((remote) => {
    const url = clusterUrl(sourceUrl(remote));
    const { state, plain = false } = known.find(({ name }) => name === remote.name) ?? {};
    return url ? [{ remote, url, foreign: plain || state === 'ignored' }] : [];
  });
}

async function resolve({ url, path, remote }: Scope, agent: Agent): Promise<Target[]> {
  if (url !== undefined) return [{ url: await resolveUrl(url) }];
  const targets = new Map<string, Target>();
  const add = (repository: Repository, config: GitConfig): void => {
    for (const each of httpRemotes(repository, config, agent).filter(({ foreign }) => !foreign))
      targets.set(withoutCredentials(each.url), {
        url: each.url,
        gitDir: repository.gitDir,
        remote: each.remote.name,
      });
  };
  if (path === undefined) {
    for (const { gitDir } of agent.registry.statuses()) {
      const repository = new Repository(gitDir);
      // Its status says why one cannot be read, and it must not hide the others.
      const config = repository.exists() && (await GitConfig.read(repository).catch(() => undefined));
      if (config) add(repository, config);
    }
    return [...targets.values()];
  }
  const repository = await Repository.locate(absolutePath(path));
  const config = await GitConfig.read(repository);
  if (remote === undefined) {
    add(repository, config);
    return [...targets.values()];
  }
  const named = readRemotes(config).find(({ name }) => name === remote);
  if (named) return [{ url: addressOf(sourceUrl(named)), gitDir: repository.gitDir, remote }];
  throw new DhtError(
    'remote-not-found',
    `${repository.path} has no remote "${remote}"; give a remote or a URL`,
  );
}

/** A URL that the user gave, after url.*.insteadOf. */
export async function resolveUrl(url: string): Promise<URL> {
  return addressOf(rewriteUrl(String(url), await GitConfig.read()));
}

function addressOf(url: string): URL {
  const address = clusterUrl(url);
  if (address) return address;
  throw notClusterUrl(url);
}

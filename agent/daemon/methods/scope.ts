// Finds the repositories of a cluster that a request means, and lends connections to them.
import { DhtError, hasCode } from '../../../shared/errors.ts';
import type { RemoteStatus } from '../../client/api.ts';
import type { Scope } from '../../client/cluster-api.ts';
import { clusterUrl, withoutCredentials } from '../../cluster/address.ts';
import type { Connection } from '../../cluster/connection.ts';
import { GitConfig } from '../../repository/config.ts';
import { readRemotes, rewriteUrl, sourceUrl } from '../../repository/remotes.ts';
import { Repository } from '../../repository/repository.ts';
import type { Agent } from '../agent.ts';
import { absolutePath } from './handler.ts';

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
  if (targets.length === 0) throw new DhtError('INVALID', 'no remote here is on a cluster; give a URL');
  const names = targets.map(({ remote }) => remote).join(', ');
  throw new DhtError('AMBIGUOUS', `several remotes may be meant; name one of them: ${names}`);
}

async function resolve({ url, path, remote }: Scope, { registry }: Agent): Promise<Target[]> {
  if (url !== undefined) return [{ url: await resolveUrl(url) }];
  const statuses = registry.statuses();
  const repositories =
    path === undefined
      ? statuses.map(({ gitDir }) => new Repository(gitDir)).filter((repository) => repository.exists())
      : [await Repository.locate(absolutePath(path))];
  const targets = new Map<string, Target>();
  for (const repository of repositories) {
    const { gitDir } = repository;
    const remotes = readRemotes(await GitConfig.read(repository));
    if (path !== undefined && remote !== undefined) {
      const named = remotes.find(({ name }) => name === remote);
      if (!named)
        throw new DhtError(
          'NOT_FOUND',
          `${repository.path} has no remote "${remote}"; give a remote or a URL`,
        );
      return [{ url: addressOf(sourceUrl(named)), gitDir, remote }];
    }
    const known = statuses.find((status) => status.gitDir === gitDir)?.remotes ?? [];
    for (const each of remotes) {
      const { name } = each;
      const address = clusterUrl(sourceUrl(each));
      const isOther = ({ state, plain }: RemoteStatus): boolean => state === 'ignored' || plain === true;
      if (address && !known.some((status) => status.name === name && isOther(status)))
        targets.set(withoutCredentials(address), { url: address, gitDir, remote: name });
    }
  }
  return [...targets.values()];
}

/** A URL that the user gave, after url.*.insteadOf. */
export async function resolveUrl(url: string): Promise<URL> {
  return addressOf(rewriteUrl(String(url), await GitConfig.read()));
}

function addressOf(url: string): URL {
  const address = clusterUrl(url);
  if (address) return address;
  throw new DhtError(
    'INVALID',
    `${withoutCredentials(url)} is not a cluster URL such as https://HOST/TEAM/NAME.git`,
  );
}

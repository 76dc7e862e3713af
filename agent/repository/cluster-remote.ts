import { DhtError } from '../../shared/errors.ts';
import { clusterUrl } from '../cluster/address.ts';
import type { Connection } from '../cluster/connection.ts';
import { GitConfig } from './config.ts';
import { readRemotes, sourceUrl, type Remote } from './remotes.ts';
import { Repository } from './repository.ts';

export interface ClusterRemote {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
  url: URL;
}

export interface ClusterContext extends ClusterRemote {
  connection: Connection;
  signal: AbortSignal;
}

/**
 * The remote that a command about the cluster means, in the repository that holds `path`: the one named,
 * else `origin`, else the first. Without a name, only those count that have an HTTP URL and are not `ignored`.
 */
export async function findClusterRemote(
  path: string,
  name: string | undefined,
  ignored: (repository: Repository) => string[] = () => [],
): Promise<ClusterRemote> {
  const repository = await Repository.locate(path);
  const config = await GitConfig.read(repository);
  const remotes = readRemotes(config).flatMap((remote) => {
    const url = clusterUrl(sourceUrl(remote));
    return url ? [{ remote, url }] : [];
  });
  const likely = remotes.filter(({ remote }) => !ignored(repository).includes(remote.name));
  const found =
    name === undefined
      ? (likely.find(({ remote }) => remote.name === 'origin') ?? likely.at(0) ?? remotes.at(0))
      : remotes.find(({ remote }) => remote.name === name);
  if (found) return { repository, config, ...found };
  const which = name === undefined ? 'no remote' : `no remote named "${name}"`;
  throw new DhtError(
    'NOT_FOUND',
    `${repository.path} has ${which} with an HTTP URL; add one with "git remote add"`,
  );
}

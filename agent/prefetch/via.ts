// Sets and removes remote.NAME.dhtVia.
import { DhtError, hasCode } from '../../shared/errors.ts';
import { clusterUrl, notClusterUrl } from '../../shared/protocol/repository-url.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes, rewriteUrl, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { mismatch } from '../git/upstream-url.ts';

/** Has a remote prefetched from the mirror at `via`, if that answers and can serve it. Returns a warning, if any. */
export async function setVia(
  repository: Repository,
  { via, remote: name }: { via: string; remote?: string },
  { pool, signal }: { pool: ConnectionPool; signal: AbortSignal },
): Promise<string | undefined> {
  const config = await GitConfig.read(repository);
  const remote = chooseRemote(readRemotes(config), name);
  const url = /\p{Cc}/u.test(via) ? undefined : clusterUrl(rewriteUrl(via, config));
  if (!url) throw notClusterUrl(via);
  if (remote.skipFetchAll)
    throw new DhtError(
      'no-suitable-remote',
      `${remote.name} is never prefetched; unset remote.${remote.name}.skipFetchAll first`,
    );
  const { hash, refs, upstream } = await pool
    .use(url, repository.gitDir, (connection) => connection.currentRefs(signal))
    .catch((error: unknown) => {
      const { code, message } = DhtError.from(error);
      if (code === 'NOT_FOUND')
        throw new DhtError(code, `${message}; make the mirror with "git dht repo mirror"`);
      throw hasCode(error, 'UNAUTHENTICATED')
        ? new DhtError(code, message.replace(/run ".*"$/, 'try again'))
        : error;
    });
  if (hash !== config.hash && refs.size > 0)
    throw new DhtError(
      'object-format-mismatch',
      `the mirror uses ${hash.name}, but this repository ${config.hash.name}; check its URL`,
    );
  await repository.git(['config', '--replace-all', '--', `remote.${remote.name}.dhtVia`, via]);
  return mismatch(url, upstream, remote);
}

/** From the repository's own file, for every remote. */
export async function removeVia(repository: Repository, config: GitConfig): Promise<void> {
  const keys = new Set(config.entries.map(([key]) => key).filter((key) => /^remote\..+\.dhtvia$/.test(key)));
  // Git exits with 5 for a key that comes from another file.
  for (const key of keys) await repository.git(['config', '--unset-all', '--', key], { alsoSuccess: 5 });
}

function chooseRemote(remotes: Remote[], wanted: string | undefined): Remote {
  const sole = wanted === undefined && remotes.length === 1 ? remotes[0] : undefined;
  const remote = remotes.find(({ name }) => name === (wanted ?? 'origin')) ?? sole;
  if (remote) return remote;
  const names = remotes.map(({ name }) => name).join(', ');
  const advice = names ? `give --remote with one of: ${names}` : 'add it with "git remote add"';
  throw new DhtError('remote-not-found', `there is no remote "${wanted ?? 'origin'}"; ${advice}`);
}

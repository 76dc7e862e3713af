// The changes that `register --via` and `unregister` make to a repository's configuration and refs.
import { rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { DhtError } from '../../shared/errors.ts';
import { clusterUrl, notClusterUrl, withoutCredentials } from '../../shared/protocol/git-url.ts';
import { hostUrl, readCaches } from '../git/caches.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes, rewriteUrl, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { allSubmodules } from '../git/submodules.ts';
import { mismatch } from '../git/upstream-url.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import { Journal } from './journal.ts';
import { checkObjectFormat } from './prefetch.ts';
import { fetchesPrefetchRefs } from './stray-refs.ts';

/** Checks the mirror at `via`, and makes it the source of a remote's prefetches. Returns a warning if it mirrors another URL. */
export async function setVia(
  repository: Repository,
  { via, remote: name }: { via: string; remote?: string },
  { pool, signal }: { pool: ConnectionPool; signal: AbortSignal },
): Promise<string | undefined> {
  const config = await GitConfig.read(repository);
  const remote = chooseRemote(readRemotes(config), name);
  const url = /\p{Cc}/u.test(via) ? undefined : clusterUrl(rewriteUrl(via, config));
  if (!url) throw notClusterUrl(via);
  if (remote.skipFetchAll) {
    const message = `${remote.name} is never prefetched; unset remote.${remote.name}.skipFetchAll first`;
    throw new DhtError('no-suitable-remote', message, { remote: remote.name });
  }
  const listed = await pool
    .use(url, repository.gitDir, (connection) => connection.currentRefs(signal))
    .catch((error: unknown) =>
      Promise.reject(withAdvice(error, url, hostUrl(url, readCaches(config).caches))),
    );
  checkObjectFormat(listed, config, withoutCredentials(url));
  await repository.git(['config', '--replace-all', '--', `remote.${remote.name}.dhtVia`, via]);
  return mismatch(url, listed.upstream, remote);
}

/** Removes the settings and refs that registering added to a repository. The objects are left to `git gc`. */
export async function cleanUpRepository(repository: Repository, home: string): Promise<void> {
  const config = await GitConfig.read(repository);
  const keys = new Set(config.entries.map(([key]) => key).filter((key) => /^remote\..+\.dhtvia$/.test(key)));
  // Git exits with 5 for a key that comes from another file.
  for (const key of keys) await repository.git(['config', '--unset-all', '--', key], { alsoSuccess: 5 });
  await removePrefetchRefs(repository, config);
  // The journal of a submodule shows that the agent has prefetched into it.
  const submodules = await allSubmodules(repository);
  for (const submodule of submodules) {
    if (!new Journal(home, submodule.gitDir).discard()) continue;
    await removePrefetchRefs(submodule, await GitConfig.read(submodule));
  }
}

async function removePrefetchRefs(repository: Repository, config: GitConfig): Promise<void> {
  // `git maintenance` prefetches into the same refs, and still needs them. A fetch may also have stored them.
  if (
    config.all('maintenance.repo').includes(repository.path) ||
    readRemotes(config).some(fetchesPrefetchRefs)
  )
    return;
  const input = await repository.git(['for-each-ref', '--format=delete %(refname)', 'refs/prefetch/']);
  if (input) await repository.git(['update-ref', '--no-deref', '--stdin'], { input });
  await rmdir(join(repository.gitDir, 'refs/prefetch')).catch(() => {});
}

/** Fits the advice in a mirror's error to this command. `host` is set if the mirror is that host's configured cache. */
function withAdvice(error: unknown, url: URL, host: URL | undefined): unknown {
  if (!(error instanceof DhtError)) return error;
  // The code covers a node of the first release, which sends no reason.
  if (error.code === 'NOT_FOUND' && !host && !error.reason?.startsWith('upstream-'))
    return error.withMessage(`${error.message}; make the mirror with "git dht repo mirror"`);
  // The agent itself gives this reason to an HTTP 401, from a node of any release.
  if (error.reason !== 'authentication-failed') return error;
  const advice = `store valid credentials${host ? ` for ${host.origin}` : ''} with a Git credential helper, then try again`;
  return error.withMessage(`authentication failed for ${withoutCredentials(url)}; ${advice}`);
}

function chooseRemote(remotes: Remote[], wanted: string | undefined): Remote {
  const name = wanted ?? (remotes.length === 1 ? remotes[0].name : 'origin');
  const remote = remotes.find((each) => each.name === name);
  if (remote) return remote;
  const names = remotes.map(({ name }) => name).join(', ');
  const advice = names ? `give --remote with one of: ${names}` : 'add it with "git remote add"';
  const data = { remote: name };
  throw new DhtError('remote-not-found', `there is no remote "${name}"; ${advice}`, data);
}

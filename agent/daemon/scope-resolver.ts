import { DhtError, hasCode } from '../../shared/errors.ts';
import {
  clusterUrl,
  connectionUrl,
  notClusterUrl,
  withoutCredentials,
} from '../../shared/protocol/git-url.ts';
import type { InCluster, Scope } from '../client/cluster-api.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes, rewriteUrl, sourceUrl, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import type { ClusterContext } from '../inspect/history.ts';
import type { Poller } from '../prefetch/poller/poller.ts';
import type { RepositoryPrefetcher } from '../prefetch/repository-prefetcher.ts';
import type { ConnectionPool, ConnectionWork } from '../remote/pool.ts';
import { absolutePath, repositoryAt } from './methods/handler.ts';
import type { Registry } from './registry.ts';

interface Target {
  url: URL;
  gitDir?: string;
  remote?: Remote;
  mayBeCluster?: boolean;
}

type WorkByKind<T> = { cluster: ConnectionWork<T>; plain: (poller: Poller) => Promise<T> };

/** Whether an error only shows that a remote, which the call did not name, is a plain Git server. */
export function isUnnamedPlainRemote(error: unknown, { url, remote }: Scope): boolean {
  return hasCode(error, 'UNSUPPORTED') && url === undefined && remote === undefined;
}

/** Applies url.*.insteadOf to a URL that the user gave. */
export async function resolveUrl(url: string): Promise<URL> {
  return requireClusterUrl(rewriteUrl(String(url), await GitConfig.read()));
}

/** The repository that a scope names by its URL, or as a remote of a local one. That needs no registration. */
export async function namedTarget({ url, path, remote }: Scope): Promise<Target> {
  if (url !== undefined) return { url: await resolveUrl(url) };
  const repository = await repositoryAt(path);
  const named = readRemotes(await GitConfig.read(repository)).find(({ name }) => name === remote);
  if (named) return { url: requireClusterUrl(sourceUrl(named)), gitDir: repository.gitDir };
  const message = `${repository.path} has no remote "${remote}"; give a remote or a URL`;
  throw new DhtError('remote-not-found', message, { path: repository.path, remote });
}

function requireClusterUrl(text: string): URL {
  const url = connectionUrl(text);
  if (url) return url;
  throw notClusterUrl(text);
}

/**
 * Finds the remotes that the parameters of a call select, and lends a connection for each one on a cluster. Plain
 * remotes are found only in registered repositories, since only those have pollers.
 */
export class ScopeResolver {
  constructor(
    private readonly registry: Registry,
    private readonly pool: ConnectionPool,
  ) {}

  /** Does one kind of work for each cluster in the scope, and another for each plain remote. */
  async forEach<T>(scope: Scope, work: WorkByKind<T>): Promise<T[]> {
    const pollers = await this.pollersIn(scope);
    const targets = scope.remote !== undefined && pollers.length > 0 ? [] : await this.clustersIn(scope);
    const clusters = targets.map(({ url, gitDir }) => this.pool.use(url, gitDir, work.cluster));
    return Promise.all([...clusters, ...pollers.map(work.plain)]);
  }

  /** Fails unless the scope selects exactly one repository on a cluster. */
  async forOne<T>(scope: Scope, work: ConnectionWork<T>): Promise<T> {
    const targets = (scope.url ?? scope.path) === undefined ? [] : await this.clustersIn(scope);
    if (targets.length === 1) return this.pool.use(targets[0].url, targets[0].gitDir, work);
    if (targets.length === 0)
      throw new DhtError('no-suitable-remote', 'no remote here is on a cluster; give a URL');
    const remotes = targets.map(({ remote }) => remote?.name).join(', ');
    const message = `several remotes may be meant; name one of them: ${remotes}`;
    throw new DhtError('ambiguous-remote', message, { remotes });
  }

  /**
   * Lends `work` the connection of the remote that is named, else of `origin`, else of the first. Without a name,
   * one that is known not to be a cluster comes last. The repository need not be registered.
   */
  async withCluster<T>(
    { path, remote: name }: InCluster,
    signal: AbortSignal,
    work: (context: ClusterContext) => Promise<T>,
  ): Promise<T> {
    const repository = await repositoryAt(path);
    const config = await GitConfig.read(repository);
    const remotes = this.possibleClusters(repository, config);
    const likely = remotes.filter(({ mayBeCluster }) => mayBeCluster);
    const found =
      name === undefined
        ? (likely.find(({ remote }) => remote.name === 'origin') ?? likely.at(0) ?? remotes.at(0))
        : remotes.find(({ remote }) => remote.name === name);
    if (!found) {
      const which = name === undefined ? 'no remote' : `no remote named "${name}"`;
      const message = `${repository.path} has ${which} with an HTTP URL; add one with "git remote add"`;
      const data = { path: repository.path, ...(name && { remote: name }) };
      throw new DhtError('remote-not-found', message, data);
    }
    return this.pool.use(found.url, repository.gitDir, (connection) =>
      work({ repository, config, remote: found.remote, connection, signal }),
    );
  }

  /** The poller of the remote that is named. Without a name, that of `origin` or the first, unless a remote is on a cluster. */
  async poller({ path, remote }: InCluster): Promise<Poller | undefined> {
    const prefetcher = await this.refreshed(path);
    if (!prefetcher) return undefined;
    const named = prefetcher.pollers.find((poller) => poller.remote.name === (remote ?? 'origin'));
    if (remote !== undefined) return named;
    const { remotes } = prefetcher.status();
    const hasCluster = remotes.some(
      ({ plain, state, lastSuccess }) => !plain && (state === 'live' || (state !== 'ignored' && lastSuccess)),
    );
    return hasCluster ? undefined : (named ?? prefetcher.pollers.at(0));
  }

  private async refreshed(path: string): Promise<RepositoryPrefetcher | undefined> {
    const entry = await this.registry.find(absolutePath(path)).catch(() => undefined);
    await entry?.prefetcher.refresh();
    return entry?.prefetcher;
  }

  private async pollersIn({ url, path, remote }: Scope): Promise<Poller[]> {
    if (url !== undefined) return [];
    if (path === undefined) await this.registry.refresh();
    const prefetchers = path === undefined ? this.registry.prefetchers : [await this.refreshed(path)];
    const pollers = prefetchers.flatMap((prefetcher) => prefetcher?.pollers ?? []);
    return pollers.filter((poller) => poller.remote.name === (remote ?? poller.remote.name));
  }

  private async clustersIn({ url, path, remote }: Scope): Promise<Target[]> {
    if (url !== undefined || (path !== undefined && remote !== undefined))
      return [await namedTarget({ url, path, remote })];
    const repositories =
      path === undefined
        ? this.registry.prefetchers.map(({ repository }) => repository).filter((each) => each.exists())
        : [await repositoryAt(path)];
    const targets = new Map<string, Target>();
    for (const repository of repositories) {
      const reading = GitConfig.read(repository);
      // A registered repository that cannot be read must not hide the others. Its status gives the cause.
      const config = await (path === undefined ? reading.catch(() => undefined) : reading);
      for (const target of config ? this.possibleClusters(repository, config) : [])
        if (target.mayBeCluster) targets.set(withoutCredentials(target.url), target);
    }
    return [...targets.values()];
  }

  /**
   * The remotes with an HTTP URL, each of which may be a cluster unless the agent polls or ignores it, and those SSH
   * remotes that it has found to be one.
   */
  private possibleClusters({ gitDir }: Repository, config: GitConfig): Required<Target>[] {
    const known = this.registry.get(gitDir)?.status().remotes ?? [];
    return readRemotes(config).flatMap((remote) => {
      const { state, plain } = known.find(({ name }) => name === remote.name) ?? {};
      const mayBeCluster = !plain && state !== 'ignored';
      const url = (state && mayBeCluster ? connectionUrl : clusterUrl)(sourceUrl(remote));
      return url ? [{ url, gitDir, remote, mayBeCluster }] : [];
    });
  }
}

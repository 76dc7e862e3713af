// Finds the plain remotes that a request means. The agent knows them only in registered repositories.
import type { Scope } from '../../client/cluster-api.ts';
import type { InCluster } from '../../client/cluster-api.ts';
import type { Connection } from '../../remote/connection.ts';
import type { Poller } from '../../prefetch/poller/poller.ts';
import type { RepositorySync } from '../../prefetch/repository-sync.ts';
import type { Agent } from '../agent.ts';
import { absolutePath } from './handler.ts';
import { forEachIn } from './scope.ts';

async function registered(path: string, { registry }: Agent): Promise<RepositorySync | undefined> {
  const sync = await registry.find(absolutePath(path)).catch(() => undefined);
  await sync?.refresh();
  return sync;
}

async function plainIn({ url, path, remote }: Scope, agent: Agent): Promise<Poller[]> {
  if (url !== undefined) return [];
  const paths = path === undefined ? agent.registry.statuses().map(({ gitDir }) => gitDir) : [path];
  const syncs = await Promise.all(paths.map((each) => registered(each, agent)));
  return syncs
    .flatMap((sync) => sync?.plainRemotes ?? [])
    .filter((sync) => sync.remote.name === (remote ?? sync.remote.name));
}

/** Does one kind of work for each cluster in the scope, and another for each plain remote. */
export async function forEachKindIn<T>(
  scope: Scope,
  agent: Agent,
  work: { cluster: (connection: Connection) => Promise<T>; plain: (sync: Poller) => Promise<T> },
): Promise<T[]> {
  const plain = await plainIn(scope, agent);
  const named = scope.remote !== undefined && plain.length > 0;
  return (
    await Promise.all([
      named ? [] : forEachIn(scope, agent, work.cluster),
      Promise.all(plain.map(work.plain)),
    ])
  ).flat();
}

/** The remote that is named; or, unless one is on a cluster, `origin` or else the first. */
export async function onePlain({ path, remote }: InCluster, agent: Agent): Promise<Poller | undefined> {
  const sync = await registered(path, agent);
  const named = (name: string): Poller | undefined =>
    sync?.plainRemotes.find((each) => each.remote.name === name);
  if (remote !== undefined) return named(remote);
  const hasCluster = sync
    ?.status()
    .remotes.some(
      ({ plain, state, lastSuccess }) => !plain && (state === 'live' || (state !== 'ignored' && lastSuccess)),
    );
  return hasCluster ? undefined : (named('origin') ?? sync?.plainRemotes.at(0));
}

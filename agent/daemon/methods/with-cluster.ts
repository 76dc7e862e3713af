import { findClusterRemote, type ClusterContext } from '../../repository/cluster-remote.ts';
import { absolutePath, type CallContext } from './handler.ts';

/** Lends `work` the connection to a repository's cluster. The repository need not be registered. */
export async function withCluster<T>(
  params: { path: string; remote?: string },
  { agent, signal }: CallContext,
  work: (context: ClusterContext) => Promise<T>,
): Promise<T> {
  const found = await findClusterRemote(absolutePath(params.path), params.remote, ({ gitDir }) => {
    const remotes = agent.registry.statuses().find((status) => status.gitDir === gitDir)?.remotes ?? [];
    return remotes.filter(({ state, plain }) => state === 'ignored' || plain).map(({ name }) => name);
  });
  return agent.pool.use(found.url, found.repository.gitDir, (connection) =>
    work({ ...found, connection, signal }),
  );
}

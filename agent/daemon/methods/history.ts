import { DhtError } from '../../../shared/errors.ts';
import type { InCluster } from '../../client/cluster-api.ts';
import { planRestore, readHistory, restore, type ClusterContext } from '../../inspect/history/history.ts';
import { createBranch, withOldValues, type OldValueContext } from '../../inspect/history/old-values.ts';
import { searchRefs } from '../../inspect/history/ref-search.ts';
import type { CallContext, Handlers } from './handler.ts';
import { onePlain } from './plain-scope.ts';
import { withCluster } from './scope.ts';

async function withDownloads(
  params: InCluster,
  call: CallContext,
  work: (context: OldValueContext) => Promise<void>,
): Promise<null> {
  const { agent, signal, onProgress } = call;
  const extra = { home: agent.home, signal, onProgress };
  const plain = await onePlain(params, agent);
  await (plain
    ? work({ ...plain.target, ...extra })
    : withCluster(params, call, (context) => work({ ...context, ...extra })));
  return null;
}

async function restoring<T>(
  params: InCluster,
  call: CallContext,
  work: (context: ClusterContext) => Promise<T>,
): Promise<T> {
  const plain = await onePlain(params, call.agent);
  if (!plain) return withCluster(params, call, work);
  throw new DhtError(
    'not-a-cluster',
    `${plain.remote.name} is not a cluster, and the agent never writes to such a remote; make a local branch at the old value, and push that yourself`,
  );
}

export const historyMethods = {
  clusterRefs: async (params, call) =>
    (await onePlain(params, call.agent))?.history.refs(params) ??
    withCluster(params, call, async ({ connection, signal }) =>
      searchRefs(await connection.currentRefs(signal), params),
    ),
  history: async (params, call) =>
    (await onePlain(params, call.agent))?.history.page(params) ??
    withCluster(params, call, (context) => readHistory(params, context)),
  planRestore: (params, call) => restoring(params, call, (context) => planRestore(params, context)),
  restore: (params, call) => restoring(params, call, (context) => restore(params, context)),
  downloadObjects: (params, call) =>
    withDownloads(params, call, (context) => withOldValues(params.ids, context)),
  createBranch: (params, call) =>
    withDownloads(params, call, (context) => createBranch(params.branch, params.id, context)),
} satisfies Partial<Handlers>;

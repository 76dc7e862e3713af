import type { InCluster } from '../../client/history-api.ts';
import { planRestore, readHistory, restore } from '../../history/history.ts';
import { createBranch, withOldValues, type OldValueContext } from '../../history/old-values.ts';
import { searchRefs } from '../../history/ref-search.ts';
import type { CallContext, Handlers } from './handler.ts';
import { withCluster } from './with-cluster.ts';

async function withDownloads(
  params: InCluster,
  call: CallContext,
  work: (context: OldValueContext) => Promise<void>,
): Promise<null> {
  await withCluster(params, call, (context) =>
    work({ ...context, home: call.agent.home, onProgress: call.onProgress }),
  );
  return null;
}

export const historyMethods = {
  clusterRefs: (params, call) =>
    withCluster(params, call, async ({ connection, signal }) =>
      searchRefs(await connection.currentRefs(signal), params),
    ),
  history: (params, call) => withCluster(params, call, (context) => readHistory(params, context)),
  planRestore: (params, call) => withCluster(params, call, (context) => planRestore(params, context)),
  restore: (params, call) => withCluster(params, call, (context) => restore(params, context)),
  downloadObjects: (params, call) =>
    withDownloads(params, call, (context) => withOldValues(params.ids, context)),
  createBranch: (params, call) =>
    withDownloads(params, call, (context) => createBranch(params.branch, params.id, context)),
} satisfies Partial<Handlers>;

import { planRestore, readHistory, restore } from '../../history/history.ts';
import { searchRefs } from '../../history/ref-search.ts';
import type { Handlers } from './handler.ts';
import { withCluster } from './with-cluster.ts';

export const historyMethods = {
  clusterRefs: (params, call) =>
    withCluster(params, call, async ({ connection, signal }) =>
      searchRefs(await connection.currentRefs(signal), params),
    ),
  history: (params, call) => withCluster(params, call, (context) => readHistory(params, context)),
  planRestore: (params, call) => withCluster(params, call, (context) => planRestore(params, context)),
  restore: (params, call) => withCluster(params, call, (context) => restore(params, context)),
} satisfies Partial<Handlers>;

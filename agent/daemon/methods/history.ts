import { DhtError } from '../../../shared/errors.ts';
import type { InCluster } from '../../client/cluster-api.ts';
import type { HistoryMethods } from '../../client/history-api.ts';
import { readAncestry } from '../../inspect/ancestry.ts';
import * as history from '../../inspect/history.ts';
import { createBranch, withOldValues, type OldValueContext } from '../../inspect/old-values.ts';
import type { ScopeResolver } from '../scope-resolver.ts';
import type { CallContext, Handlers } from './handler.ts';

export function historyMethods(scopes: ScopeResolver, home: string): Handlers<keyof HistoryMethods> {
  async function withRemote<T>(
    params: InCluster,
    { signal, onProgress }: CallContext,
    work: (context: OldValueContext) => Promise<T>,
  ): Promise<T> {
    const poller = await scopes.poller(params);
    if (poller) return work({ ...poller.target, home, signal, onProgress });
    return scopes.withCluster(params, signal, (context) => work({ ...context, home, onProgress }));
  }

  async function withWritableRemote<T>(
    params: InCluster,
    { signal }: CallContext,
    work: (context: history.ClusterContext) => Promise<T>,
  ): Promise<T> {
    const poller = await scopes.poller(params);
    if (!poller) return scopes.withCluster(params, signal, work);
    const remote = poller.remote.name;
    const message = `${remote} is not a cluster, and the agent never writes to such a remote; make a local branch at the old value, and push that yourself`;
    throw new DhtError('not-a-cluster', message, { remote });
  }

  return {
    async clusterRefs(params, { signal }) {
      const poller = await scopes.poller(params);
      if (poller) return history.searchObservedRefs(poller.history, params);
      const { refs } = await scopes.withCluster(params, signal, (to) => to.connection.currentRefs(signal));
      return history.searchRefs(refs, refs.get('HEAD')?.symref, params);
    },

    async history(params, { signal }) {
      const poller = await scopes.poller(params);
      if (poller) return history.readObservedHistory(poller.history, params);
      return scopes.withCluster(params, signal, (context) => history.readHistory(params, context));
    },

    planRestore: (params, call) =>
      withWritableRemote(params, call, (context) => history.planRestore(params.ref, params.version, context)),
    restore: (params, call) =>
      withWritableRemote(params, call, (context) => history.restore(params, context)),
    downloadObjects: (params, call) =>
      withRemote(params, call, (context) => withOldValues(params.ids, context)).then(() => null),
    createBranch: (params, call) =>
      withRemote(params, call, (context) => createBranch(params.branch, params.id, context)).then(() => null),
    ancestry: (params, call) => withRemote(params, call, (context) => readAncestry(params.ids, context)),
  };
}

// Administers a cluster from the command's own process, with its environment, and with prompts for credentials.
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { CatalogMethods, HousekeepingMethods } from '../client/administration-api.ts';
import type { Params, Result } from '../client/api.ts';
import type { Scope } from '../client/cluster-api.ts';
import { agentHome } from '../client/paths.ts';
import type { PushRuleMethods } from '../client/push-rules-api.ts';
import type { RegionMethods } from '../client/regions-api.ts';
import type { WebhookMethods } from '../client/webhooks-api.ts';
import { promptedCredentials } from '../credentials/authorization.ts';
import { administrationMethods } from '../daemon/methods/administration.ts';
import type { Handlers } from '../daemon/methods/handler.ts';
import { pushRuleMethods } from '../daemon/methods/push-rules.ts';
import { regionMethods } from '../daemon/methods/regions.ts';
import { webhookMethods } from '../daemon/methods/webhooks.ts';
import { namedTarget } from '../daemon/scope-resolver.ts';
import { repackAndReport } from '../pack-cache/report.ts';
import { ConnectionPool, type ConnectionWork } from '../remote/pool.ts';
import { withProgress } from './output.ts';
import { interruptible } from './session.ts';

type ClusterMethod =
  | keyof CatalogMethods
  | keyof HousekeepingMethods
  | keyof PushRuleMethods
  | keyof WebhookMethods
  | keyof RegionMethods
  | 'repack';

/** Does what the agent's method of this name does. It shows progress if `visible`, by default on a terminal. */
export async function callClusterNow<M extends ClusterMethod>(
  method: M,
  params: Params<M>,
  visible?: boolean,
): Promise<Result<M>> {
  const pool = new ConnectionPool(agentHome(), () => {}, promptedCredentials());
  async function forOne<T>(scope: Scope, work: ConnectionWork<T>): Promise<T> {
    const { url, gitDir } = await namedTarget(scope);
    return pool.use(url, gitDir, work);
  }
  const handlers: Handlers<ClusterMethod> = {
    ...administrationMethods({ forOne }, pool),
    ...pushRuleMethods({ forOne }),
    ...webhookMethods({ forOne }),
    ...regionMethods({ forOne }),
    repack: (scope, call) => forOne(scope, (connection) => repackAndReport(connection, call)),
  };
  try {
    return await interruptible((signal) =>
      withProgress(
        async (onProgress) => handlers[method](params, { signal, onProgress, subscribe() {} }),
        visible,
      ),
    );
  } catch (error) {
    if (!hasReason(error, 'authentication-failed')) throw error;
    const failure = DhtError.from(error);
    const advice =
      'give a valid token as the password: at the prompt, in a Git credential helper or in .netrc';
    throw failure.withMessage(`authentication failed for ${failure.data?.url}; ${advice}`);
  } finally {
    pool.close();
  }
}

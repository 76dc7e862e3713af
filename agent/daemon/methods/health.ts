import { DhtError } from '../../../shared/errors.ts';
import type { AgentEvent } from '../../client/api.ts';
import type { HealthMethods, HealthReport } from '../../client/health-api.ts';
import { failedHealth, measureHealth, plainHealth, watchHealth } from '../../inspect/health.ts';
import { isUnnamedPlainRemote, type ScopeResolver } from '../scope-resolver.ts';
import type { Handlers } from './handler.ts';

/** A plain remote's report is repeated this often, because its polling interval changes between polls. */
const REPORT_MS = 30_000;

export const healthMethods = (
  scopes: ScopeResolver,
  emit: (event: AgentEvent) => void,
): Handlers<keyof HealthMethods> => ({
  async health(scope, { signal }) {
    const reports = await scopes.forEach<HealthReport | []>(scope, {
      cluster: (connection) =>
        measureHealth(connection, signal).catch((error) => {
          signal.throwIfAborted();
          return isUnnamedPlainRemote(error, scope) ? [] : failedHealth(connection.url, DhtError.from(error));
        }),
      plain: (poller) => poller.measure(signal).then(() => plainHealth(poller)),
    });
    return { repositories: reports.flat() };
  },

  async watchHealth(scope, { signal, subscribe }) {
    subscribe();
    const report = (repository: HealthReport): void => emit({ type: 'health', scope, repository });
    await scopes.forEach(scope, {
      cluster: (connection) => watchHealth(connection, report, signal),
      async plain(poller) {
        await poller.measure(signal);
        await poller.watch(REPORT_MS, signal, () => report(plainHealth(poller)));
      },
    });
    return null;
  },
});

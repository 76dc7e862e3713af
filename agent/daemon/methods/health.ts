import { DhtError } from '../../../shared/errors.ts';
import type { HealthReport } from '../../client/health-api.ts';
import { failedHealth, measureHealth } from '../../inspect/health/measure.ts';
import { plainHealth } from '../../inspect/health/plain.ts';
import { watchHealth } from '../../inspect/health/watch.ts';
import { watchPlain } from '../../prefetch/poller/watch.ts';
import type { Handlers } from './handler.ts';
import { forEachKindIn } from './plain-scope.ts';
import { isForeign } from './scope.ts';

/** The pace of a plain remote's polls changes without a poll. */
const RETELL_MS = 30_000;

export const healthMethods = {
  async health(scope, { agent, signal }) {
    const reports = await forEachKindIn<HealthReport | []>(scope, agent, {
      cluster: (connection) =>
        measureHealth(connection, signal).catch((error) => {
          signal.throwIfAborted();
          return isForeign(error, scope) ? [] : failedHealth(connection.url, DhtError.from(error));
        }),
      plain: (sync) => sync.measure(signal).then(() => plainHealth(sync)),
    });
    return { repositories: reports.flat() };
  },

  async watchHealth(scope, { agent, signal, subscribe }) {
    subscribe();
    const tell = (repository: HealthReport): void =>
      void agent.events.emit('event', { type: 'health', scope, repository });
    await forEachKindIn(scope, agent, {
      cluster: (connection) => watchHealth(connection, tell, signal),
      async plain(sync) {
        await sync.measure(signal);
        await watchPlain(sync, { everyMs: RETELL_MS, signal }, () => tell(plainHealth(sync)));
      },
    });
    return null;
  },
} satisfies Partial<Handlers>;

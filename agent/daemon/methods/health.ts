import { DhtError } from '../../../shared/errors.ts';
import { failedHealth, measureHealth } from '../../health/measure.ts';
import { watchHealth } from '../../health/watch.ts';
import type { Handlers } from './handler.ts';
import { forEachIn, isForeign } from './scope.ts';

export const healthMethods = {
  async health(scope, { agent, signal }) {
    const reports = await forEachIn(scope, agent, (connection) =>
      measureHealth(connection, signal).catch((error) => {
        signal.throwIfAborted();
        return isForeign(error, scope) ? [] : failedHealth(connection.url, DhtError.from(error));
      }),
    );
    return { repositories: reports.flat() };
  },

  async watchHealth(scope, { agent, signal, subscribe }) {
    subscribe();
    await forEachIn(scope, agent, (connection) =>
      watchHealth(
        connection,
        (repository) => agent.events.emit('event', { type: 'health', scope, repository }),
        signal,
      ),
    );
    return null;
  },
} satisfies Partial<Handlers>;

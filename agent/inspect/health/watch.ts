import { DhtError } from '../../../shared/errors.ts';
import type { HealthReport } from '../../client/health-api.ts';
import { isCredentialFailure, type Connection } from '../../remote/connection.ts';
import { throttle } from '../../../shared/async/coalesce.ts';
import { untilAborted } from '../../../shared/async/signals.ts';
import { failedHealth, measureHealth } from './measure.ts';

const GAP_MS = 1000;
/** A store can fail without any word on the connection. */
const REMEASURE_MS = 30_000;

/** Reports health now, after pushes and changes of the connection, and on a slow timer, until `signal` aborts. */
export async function watchHealth(
  connection: Connection,
  emit: (report: HealthReport) => void,
  signal: AbortSignal,
): Promise<void> {
  const measure = throttle(GAP_MS, signal, async () => {
    const { url, failure } = connection;
    // Refused credentials are tried again only when the user asks, and a plain Git server only hourly.
    const report =
      failure && (isCredentialFailure(failure) || failure.code === 'UNSUPPORTED')
        ? failedHealth(url, failure)
        : await measureHealth(connection, signal).catch((error) => failedHealth(url, DhtError.from(error)));
    if (!signal.aborted) emit(report);
  });
  const unwatch = connection.watch(measure);
  const unwatchNodes = connection.watchNodes(measure);
  const timer = setInterval(measure, REMEASURE_MS);
  measure();
  await untilAborted(signal);
  clearInterval(timer);
  unwatch();
  unwatchNodes();
}

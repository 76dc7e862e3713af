import type { HealthReport } from '../../client/health-api.ts';
import { transportOf } from '../../git/transport.ts';
import type { Poller } from '../../prefetch/poller/poller.ts';

/** How a plain remote last answered. */
export function plainHealth(sync: Poller): HealthReport {
  const { at = Date.now(), milliseconds, failure } = sync.contact ?? {};
  const { url, state, message } = sync.status();
  const trouble = failure?.message ?? (state === 'error' ? message : undefined);
  return {
    url,
    measuredAt: at,
    state: failure?.code === 'UNAVAILABLE' ? 'down' : trouble ? 'degraded' : 'healthy',
    problems: trouble ? [`Nothing is prefetched: ${trouble.replace(/\.$/, '')}.`] : [],
    nodes: [],
    plain: {
      transport: transportOf(sync.remote.url)!,
      latencyMs: milliseconds,
      intervalMs: sync.resting ? undefined : Math.round(sync.intervalMs),
    },
  };
}

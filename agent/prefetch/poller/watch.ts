import { throttle } from '../../../shared/async/coalesce.ts';
import { untilAborted } from '../../../shared/async/signals.ts';
import type { Poller } from './poller.ts';

const EVENT_GAP_MS = 300;

/** Runs `tell` now, after each poll, and every `everyMs`, until `signal` aborts. */
export async function watchPlain(
  sync: Poller,
  { everyMs, signal }: { everyMs: number; signal: AbortSignal },
  tell: () => void | Promise<void>,
): Promise<void> {
  const listener = throttle(EVENT_GAP_MS, signal, tell);
  const timer = setInterval(listener, everyMs);
  sync.events.on('polled', listener);
  listener();
  await untilAborted(signal);
  clearInterval(timer);
  sync.events.off('polled', listener);
}

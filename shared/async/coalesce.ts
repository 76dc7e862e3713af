import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Returns a function that asks for `work`. The first request runs it at once. All that come during a run,
 * or within `gapMs` after it, are met by one more run. Nothing starts once `signal` has aborted.
 */
export function coalesce(gapMs: number, signal: AbortSignal, work: () => void | Promise<void>): () => void {
  let wanted = false;
  let busy = false;
  const run = async (): Promise<void> => {
    busy = true;
    try {
      while (wanted && !signal.aborted) {
        wanted = false;
        await work();
        await sleep(gapMs);
      }
    } finally {
      busy = false;
    }
  };
  return () => {
    wanted = true;
    if (!busy) void run();
  };
}

export async function untilAborted(signal: AbortSignal): Promise<void> {
  if (!signal.aborted) await once(signal, 'abort');
}

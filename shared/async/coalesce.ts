import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Returns a function that runs `work`, one run at a time. A call during a run is served by one more run, which
 * all such calls share, so each caller gets the result of a run that began after its call. `onIdle` is called
 * when a run ends and none is waiting.
 */
export function coalesce<T>(work: () => Promise<T>, onIdle?: () => void): () => Promise<T> {
  let current: Promise<T> | undefined;
  let next: Promise<T> | undefined;
  const start = (): Promise<T> => {
    next = undefined;
    return (current = work().finally(() => {
      if (next) return;
      current = undefined;
      onIdle?.();
    }));
  };
  return () => (current ? (next ??= current.then(start, start)) : start());
}

/**
 * Coalesces the calls of `work`, which must not throw, and leaves `gapMs` between its runs. No run starts once
 * `signal` has aborted.
 */
export function throttle(gapMs: number, signal: AbortSignal, work: () => void | Promise<void>): () => void {
  const run = coalesce(async () => {
    if (signal.aborted) return;
    await work();
    await sleep(gapMs);
  });
  return () => void run();
}

const timers = new Map<number, { timer: NodeJS.Timeout; listeners: Set<() => void> }>();

/**
 * Calls `listener` every `ms`, the first time perhaps sooner, until the returned function is called. Timer wake-ups
 * are most of what an idle agent costs, so all listeners with the same interval share one timer.
 */
export function every(ms: number, listener: () => void): () => void {
  const listeners = timers.get(ms)?.listeners ?? new Set<() => void>();
  if (listeners.size === 0)
    timers.set(ms, { listeners, timer: setInterval(() => listeners.forEach((each) => each()), ms).unref() });
  listeners.add(listener);
  return () => {
    if (!listeners.delete(listener) || listeners.size > 0) return;
    clearInterval(timers.get(ms)?.timer);
    timers.delete(ms);
  };
}

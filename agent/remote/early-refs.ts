import type { ClusterRefs } from './cluster-refs.ts';

/** A guess at the time from git's first step to the start of its helper, until one has been measured. */
const FIRST_DELAY_MS = 12;
const MAX_DELAY_MS = 50;
const MARGIN_MS = 4;

/**
 * Asks for the refs while Node is still starting `git-remote-dht`, so that the two waits overlap. A command must see
 * every push that was acknowledged before it began, so a helper gets only a request that was sent after it started.
 * All times are those of `performance.now()`.
 */
export class EarlyRefs {
  private delayMs = FIRST_DELAY_MS;
  private expectedAt: number | undefined;
  private timer: NodeJS.Timeout | undefined;
  private request: { sentAt: number; refs: Promise<ClusterRefs> } | undefined;

  constructor(private readonly ask: () => Promise<ClusterRefs>) {}

  /** Call this when git seems about to start a helper. A wrong guess costs one small request. */
  expectHelper(): void {
    if (this.timer) return;
    this.expectedAt = performance.now();
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.request = { sentAt: performance.now(), refs: this.ask() };
      this.request.refs.catch(() => {});
    }, this.delayMs).unref();
  }

  /** The refs for a helper that started no later than `startedAt`, if they have been asked for since. */
  take(startedAt: number): Promise<ClusterRefs> | undefined {
    const { request, expectedAt = -Infinity } = this;
    const lag = startedAt - expectedAt;
    if (lag < MAX_DELAY_MS) this.delayMs = Math.max(lag, 0) + MARGIN_MS;
    this.cancel();
    return request && request.sentAt >= startedAt ? request.refs : undefined;
  }

  cancel(): void {
    clearTimeout(this.timer);
    this.timer = this.request = this.expectedAt = undefined;
  }
}

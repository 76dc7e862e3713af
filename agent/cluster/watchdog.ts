const TICK_MS = 500;

/** Those that are not needed now share one timer, so that many idle sockets wake the agent no more than one. */
const dormant = new Set<() => void>();
let shared: NodeJS.Timeout | undefined;

/** Calls `onTick` twice a second while `needed`, with the number of ticks since the last `reset`. */
export class Watchdog {
  private timer: NodeJS.Timeout | undefined;
  private ticks = 0;

  constructor(
    private readonly needed: () => boolean,
    private readonly onTick: (ticks: number) => void,
  ) {
    this.start();
  }

  reset(): void {
    this.ticks = 0;
    this.timer?.refresh();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    dormant.delete(this.wake);
    if (dormant.size > 0) return;
    clearInterval(shared);
    shared = undefined;
  }

  private start(): void {
    this.timer = setInterval(() => (this.needed() ? this.onTick(++this.ticks) : this.rest()), TICK_MS);
  }

  private rest(): void {
    this.stop();
    dormant.add(this.wake);
    shared ??= setInterval(() => dormant.forEach((wake) => wake()), TICK_MS);
  }

  private readonly wake = (): void => {
    if (!this.needed()) return;
    this.stop();
    this.start();
  };
}

import { every } from './shared-timer.ts';

const TICK_MS = 500;
/** How often an idle watchdog checks whether it is needed again. */
const IDLE_CHECK_MS = 1000;

/** Until `stop`, calls `onTick` twice a second while `needed`, with the number of ticks since the last `reset`. */
export class Watchdog {
  private timer: NodeJS.Timeout | undefined;
  private stopIdleCheck: (() => void) | undefined;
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
    this.stopIdleCheck?.();
  }

  private start(): void {
    this.timer = setInterval(() => (this.needed() ? this.onTick(++this.ticks) : this.idle()), TICK_MS);
  }

  private idle(): void {
    this.stop();
    this.stopIdleCheck = every(IDLE_CHECK_MS, this.resumeIfNeeded);
  }

  private readonly resumeIfNeeded = (): void => {
    if (!this.needed()) return;
    this.stop();
    this.start();
  };
}

import { every } from './shared-timer.ts';

const TICK_MS = 500;
/** How often one that is not needed asks again. */
const RESTING_MS = 1000;

/** Calls `onTick` twice a second while `needed`, with the number of ticks since the last `reset`. */
export class Watchdog {
  private timer: NodeJS.Timeout | undefined;
  private stopResting: (() => void) | undefined;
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
    this.stopResting?.();
  }

  private start(): void {
    this.timer = setInterval(() => (this.needed() ? this.onTick(++this.ticks) : this.rest()), TICK_MS);
  }

  private rest(): void {
    this.stop();
    this.stopResting = every(RESTING_MS, this.wake);
  }

  private readonly wake = (): void => {
    if (!this.needed()) return;
    this.stop();
    this.start();
  };
}

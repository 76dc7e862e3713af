import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 4;

/** Cuts a long loop into slices, between which other work runs and a cancellation is noticed. */
export class TimeSlice {
  private deadline = performance.now() + SLICE_MS;

  constructor(private readonly signal?: Pick<AbortSignal, 'throwIfAborted'>) {}

  /** Use as `if (slice.due) await slice.yield()`. */
  get due(): boolean {
    return performance.now() > this.deadline;
  }

  async yield(): Promise<void> {
    await setImmediate();
    this.signal?.throwIfAborted();
    this.deadline = performance.now() + SLICE_MS;
  }
}

import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../shared/async/backoff.ts';
import { DhtError } from '../../shared/errors.ts';

const GIVE_UP_MS = 30_000;

/** Paces the attempts of one compare-and-swap that keeps losing to other writers. Call `wait` after each loss. */
export class Retries {
  /** The losses so far. */
  count = 0;
  private readonly backoff = new Backoff(4, 250);
  /** A first attempt may take long without any contention, so time counts from the first loss. */
  private firstLossAt: number | undefined;

  constructor(private readonly giveUpMs = GIVE_UP_MS) {}

  get elapsedMs(): number {
    return this.firstLossAt === undefined ? 0 : Date.now() - this.firstLossAt;
  }

  /** The first loss is usual with several nodes, and is retried at once. It throws when the time is up. */
  async wait(): Promise<void> {
    this.firstLossAt ??= Date.now();
    if (this.elapsedMs > this.giveUpMs)
      throw new DhtError(
        'repository-busy',
        'other changes keep coming first; nothing was changed, try again',
      );
    if (this.count++ > 0) await sleep(this.backoff.next());
  }
}

import pLimit, { type LimitFunction } from 'p-limit';
import { abortable } from '../../shared/async/signals.ts';

/** A semaphore that limits one kind of work across all repositories. */
class Slots {
  private readonly limit: LimitFunction;

  constructor(size: number) {
    this.limit = pLimit(size);
  }

  /** `signal` cancels only the wait for a slot. Once `work` has begun, it keeps the slot until it ends. */
  async use<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    let release!: () => void;
    const released = new Promise<void>((resolve) => (release = resolve));
    try {
      await abortable(new Promise<void>((granted) => void this.limit(() => (granted(), released))), signal);
      return await work();
    } finally {
      release();
    }
  }
}

const given = Number(process.env.GIT_DHT_MAX_FETCHES);
const size = Number.isInteger(given) && given > 0 ? given : 4;

/** Limits the downloads of prefetches, from clusters and plain remotes alike. */
export const FETCHES = new Slots(size);
/** Limits the polls separately, so that a host that hangs delays no download. */
export const POLLS = new Slots(size);
/** Limits the runs of git-lfs separately, so that large files delay no prefetch of Git objects. */
export const LFS_FETCHES = new Slots(size);

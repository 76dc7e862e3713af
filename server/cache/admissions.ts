import { LRUCache } from 'lru-cache';
import { DhtError } from '../../shared/errors.ts';
import type { HostTarget } from '../host/client.ts';
import { isOutage } from '../host/failures.ts';

const MAX_ADMISSIONS = 100_000;

/** Remembers which callers a host has admitted lately, by a fingerprint of their credentials and only in memory. */
export class Admissions {
  private readonly admitted: LRUCache<string, true> | undefined;

  /** With a `windowMs` of 0, it remembers nobody. */
  constructor(windowMs: number) {
    this.admitted = windowMs > 0 ? new LRUCache({ max: MAX_ADMISSIONS, ttl: windowMs }) : undefined;
  }

  /**
   * Runs `ask`, which succeeds only if the host admits the caller. If the host is down and has admitted the same
   * credentials lately, it resolves to that failure instead of throwing it.
   */
  async ask<T>(target: HostTarget, ask: () => Promise<T>): Promise<{ answer: T } | { outage: DhtError }> {
    const { admitted } = this;
    if (!admitted) return { answer: await ask() };
    const url = target.url.replace(/\.git$/, '');
    const key = `${url} ${target.credentials.fingerprint}`;
    try {
      const answer = await ask();
      admitted.set(key, true).set(url, true);
      return { answer };
    } catch (error) {
      const failure = DhtError.from(error);
      // Any answer but an outage, even a redirect to a sign-in page, may mean that the access has ended.
      if (!isOutage(failure)) admitted.delete(key);
      else if (admitted.has(key)) return { outage: failure };
      // Git sends its credentials only after a 401.
      else if (target.credentials.isAnonymous && admitted.has(url))
        throw new DhtError(
          'authentication-failed',
          `${failure.message}; give credentials that it has accepted lately`,
        );
      throw error;
    }
  }
}

import { DhtError } from '../../shared/errors.ts';
import type { Lease } from './metadata-store.ts';

/** A lease as its engine has just granted it. Times are those of `performance.now`. */
interface Grant {
  id: string;
  ttlMs: number;
  grantedAt: number;
  /** Resolves to the time of the renewal, or to undefined if the lease has ended. */
  renew(ended: AbortSignal): Promise<number | undefined>;
  revoke(): Promise<void>;
}

/**
 * The leases that one metadata store holds. Each is renewed three times per time to live. It ends when it is revoked,
 * when the engine no longer knows it, or when a whole time to live has passed without a renewal.
 */
export class Leases {
  private readonly held = new Set<Lease>();

  hold(grant: Grant): Lease {
    const { id, ttlMs } = grant;
    const aborter = new AbortController();
    let deadline: NodeJS.Timeout | undefined;
    let revoked: Promise<void> | undefined;
    const end = (): void => {
      clearInterval(renewal);
      clearTimeout(deadline);
      this.held.delete(lease);
      aborter.abort(new DhtError('lease-ended', 'the lease has ended'));
    };
    const extend = (renewedAt: number | undefined): void => {
      if (renewedAt === undefined || lease.ended.aborted) return end();
      clearTimeout(deadline);
      deadline = setTimeout(end, Math.max(0, renewedAt + ttlMs - performance.now())).unref();
    };
    const revoke = (): Promise<void> => {
      end();
      return (revoked ??= grant.revoke());
    };
    const lease = { id, ended: aborter.signal, revoke };
    // After a failure the next renewal tries again, until the deadline ends the lease.
    const renewal = setInterval(
      () => void grant.renew(lease.ended).then(extend, () => {}),
      ttlMs / 3,
    ).unref();
    this.held.add(lease);
    extend(grant.grantedAt);
    return lease;
  }

  /** It never fails, because a lease that cannot be revoked expires. */
  async revokeAll(): Promise<void> {
    await Promise.allSettled([...this.held].map((lease) => lease.revoke()));
  }
}

import { randomBytes } from 'node:crypto';
import { DhtError } from '../../../shared/errors.ts';
import type { Lease } from '../metadata-store.ts';
import type { LmdbTables } from './tables.ts';

/** Runs `writer` in a write transaction, after the expired leases have been ended. */
type Write = <T>(writer: (tables: LmdbTables) => T) => Promise<T>;

/**
 * The holder's side of a lease. It renews itself three times per time to live. It ends when it is revoked, or when
 * a whole time to live has passed without a renewal.
 */
export class LmdbLease implements Lease {
  readonly id = randomBytes(8).toString('hex');
  private readonly aborter = new AbortController();
  readonly ended = this.aborter.signal;
  private renewal: NodeJS.Timeout | undefined;
  private deadline: NodeJS.Timeout | undefined;
  private revoked: Promise<void> | undefined;

  private constructor(
    private readonly ttlMs: number,
    private readonly write: Write,
  ) {}

  static async grant(ttlMs: number, write: Write): Promise<LmdbLease> {
    const lease = new LmdbLease(ttlMs, write);
    await lease.extend(() => true);
    if (!lease.ended.aborted) lease.renewal = setInterval(() => lease.renew(), ttlMs / 3).unref();
    return lease;
  }

  revoke(): Promise<void> {
    this.end('was revoked');
    return (this.revoked ??= this.write((tables) => tables.endLease(this.id)));
  }

  private renew(): void {
    // After a failure the next renewal tries again, until the deadline ends the lease.
    this.extend((tables) => tables.hasLease(this.id)).catch(() => {});
  }

  private async extend(allowed: (tables: LmdbTables) => boolean): Promise<void> {
    const expires = await this.write((tables) => {
      if (this.ended.aborted || !allowed(tables)) return undefined;
      const now = performance.now();
      tables.putLease(this.id, this.ttlMs);
      return now + this.ttlMs;
    });
    if (expires === undefined || this.ended.aborted) return this.end('expired');
    clearTimeout(this.deadline);
    this.deadline = setTimeout(() => this.end('expired'), Math.max(0, expires - performance.now())).unref();
  }

  private end(how: string): void {
    clearInterval(this.renewal);
    clearTimeout(this.deadline);
    this.aborter.abort(new DhtError('cancelled', `lease ${this.id} ${how}`));
  }
}

import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { DhtError, ignoring } from '../../../shared/errors.ts';
import type { Lease } from '../metadata-store.ts';
import { GRANT, KEEP_ALIVE, REVOKE } from './connection.ts';
import type { EtcdMembers } from './members.ts';

/**
 * The holder's side of an etcd lease. It renews itself three times per time to live. It ends when it is revoked,
 * when etcd no longer knows it, or when a whole time to live has passed without a renewal.
 */
export class EtcdLease implements Lease {
  private readonly aborter = new AbortController();
  readonly ended = this.aborter.signal;
  private readonly expiry: NodeJS.Timeout;

  static async grant(members: EtcdMembers, ttlSeconds: number): Promise<EtcdLease> {
    // An id of etcd's choice would not fit a number. Each attempt takes a new one, since a lost one may exist.
    const { ID } = await members.retry((member, timeoutMs) =>
      member.call(GRANT, { ID: randomInt(1, 2 ** 48), TTL: ttlSeconds }, timeoutMs),
    );
    return new EtcdLease(members, String(ID), ttlSeconds * 1000);
  }

  private constructor(
    private readonly members: EtcdMembers,
    readonly id: string,
    ttlMs: number,
  ) {
    this.expiry = setTimeout(() => this.end(), ttlMs);
    void this.keepAlive(ttlMs / 3);
  }

  async revoke(): Promise<void> {
    this.end();
    await this.members.call(REVOKE, { ID: Number(this.id) }).catch(ignoring('NOT_FOUND'));
  }

  private end(): void {
    clearTimeout(this.expiry);
    this.aborter.abort(new DhtError('lease-ended', 'the lease has ended'));
  }

  private async keepAlive(intervalMs: number): Promise<void> {
    const signal = this.ended;
    while (await sleep(intervalMs, true, { signal }).catch(() => false)) {
      const answer = await this.members.call(KEEP_ALIVE, { ID: Number(this.id) }).catch(() => undefined);
      if (answer?.TTL === 0) this.end();
      else if (answer && !signal.aborted) this.expiry.refresh();
    }
  }
}

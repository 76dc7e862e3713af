import { once, type EventEmitter } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ILeaseKeepAliveResponse } from 'etcd3';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import type { EtcdMembers } from './members.ts';
import type { Lease } from '../metadata-store.ts';

/** Renews itself. It counts as ended once a whole time to live has passed without a renewal. */
export class EtcdLease implements Lease {
  private readonly aborter = new AbortController();
  private readonly lapse: NodeJS.Timeout;

  static async grant(members: EtcdMembers, ttlSeconds: number): Promise<EtcdLease> {
    const { ID } = await members.read((client, options) =>
      client.leaseClient.leaseGrant({ TTL: ttlSeconds }, options),
    );
    return new EtcdLease(members, ID, ttlSeconds * 1000);
  }

  private constructor(
    private readonly members: EtcdMembers,
    readonly id: string,
    private readonly ttlMs: number,
  ) {
    this.lapse = setTimeout(() => this.end(), ttlMs);
    void this.keepAlive();
  }

  get ended(): AbortSignal {
    return this.aborter.signal;
  }

  async revoke(): Promise<void> {
    this.end();
    await this.members
      .read((client, options) => client.leaseClient.leaseRevoke({ ID: this.id }, options))
      .catch((error: unknown) => {
        if (!hasCode(error, 'NOT_FOUND')) throw error;
      });
  }

  private end(): void {
    clearTimeout(this.lapse);
    this.aborter.abort(new DhtError('lease-ended', 'the lease has ended'));
  }

  private async keepAlive(): Promise<void> {
    const signal = this.ended;
    while (await sleep(this.ttlMs / 3, true, { signal }).catch(() => false)) {
      const left = await this.renew().catch(() => undefined);
      if (left === 0) this.end();
      else if (left && !signal.aborted) this.lapse.refresh();
    }
  }

  private renew(): Promise<number> {
    return this.members.read(async (client, options) => {
      const stream = await client.leaseClient.leaseKeepAlive(options);
      try {
        stream.write({ ID: this.id });
        const [answer] = (await once(stream as unknown as EventEmitter, 'data')) as [ILeaseKeepAliveResponse];
        return Number(answer.TTL);
      } finally {
        stream.end();
      }
    });
  }
}

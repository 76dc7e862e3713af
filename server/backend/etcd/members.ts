import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, hasReason } from '../../../shared/errors.ts';
import type { Member, Replication } from '../engine.ts';
import { EtcdConnection, READ_DEADLINE_MS, STATUS, type EtcdAddress, type Method } from './connection.ts';

const WRITE_DEADLINE_MS = 5000;
/** No further attempt at a read starts after this. */
const GIVE_UP_MS = 6000;
const BACKOFF_MS = 200;
/** A member that is more Raft entries behind than this is reported as a problem. */
const MAX_LAG = 1000;

type Request<T> = (member: EtcdConnection, timeoutMs: number) => Promise<T>;

/** Sends all requests to one member of an etcd cluster, at first a random one, and fails over to the next. */
export class EtcdMembers {
  private readonly members: EtcdConnection[];
  private current: number;
  private closed = false;

  constructor(address: EtcdAddress) {
    this.members = address.endpoints.map((endpoint) => new EtcdConnection(endpoint, address));
    this.current = Math.floor(Math.random() * this.members.length);
  }

  /** Makes a call that does no harm if it is repeated. */
  call<In, Out>(method: Method<In, Out>, request: NoInfer<In>): Promise<Out> {
    return this.retry((member, timeoutMs) => member.call(method, request, timeoutMs));
  }

  /** Tries the members in turn, so `request` must do no harm if it is repeated. */
  async retry<T>(request: Request<T>): Promise<T> {
    const giveUp = Date.now() + GIVE_UP_MS;
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.once(request, READ_DEADLINE_MS);
      } catch (error) {
        if (this.closed || !hasCode(error, 'UNAVAILABLE') || Date.now() > giveUp) throw error;
        if (attempt % this.members.length === 0) await sleep(BACKOFF_MS * (0.5 + Math.random()));
      }
    }
  }

  /** Makes one attempt. After a rejection, the request may or may not have been applied. */
  async once<T>(request: Request<T>, timeoutMs = WRITE_DEADLINE_MS): Promise<T> {
    const { current, members } = this;
    try {
      return await request(members[current], timeoutMs);
    } catch (error) {
      if (hasCode(error, 'UNAVAILABLE') && this.current === current)
        this.current = (current + 1) % members.length;
      throw error;
    }
  }

  /** Asks every member for its state. */
  async inspect(): Promise<Replication> {
    // From 3.6.0 to 3.6.11, etcd tells its status only to root. A member that refuses is not down.
    const answers = await Promise.all(
      this.members.map((member) =>
        member
          .call(STATUS, {}, READ_DEADLINE_MS)
          .catch((error) => (hasReason(error, 'store-refused') ? 'unknown' : 'down') as Member['role']),
      ),
    );
    const newest = Math.max(...answers.map((status) => (typeof status === 'string' ? 0 : status.raftIndex)));
    const members = answers.map((status, at): Member => {
      const name = new URL(this.members[at].endpoint).host;
      if (typeof status === 'string') return { name, role: status, lag: 0 };
      const lag = newest - status.raftIndex;
      if (status.leader === 0) return { name, role: 'leaderless', lag };
      // Member ids are hashes, so they still differ when both are rounded to 53 bits.
      return { name, role: status.leader === status.header.memberId ? 'leader' : 'follower', lag };
    });
    const problems = members.flatMap(({ name, role, lag }) => {
      if (role === 'down') return `the member ${name} does not answer`;
      if (role === 'leaderless') return `the member ${name} has no leader`;
      return lag > MAX_LAG ? `the member ${name} is ${lag} entries behind` : [];
    });
    const problem = problems.join(', and ') || undefined;
    return { copies: members.length - problems.length, members, problem };
  }

  close(): void {
    this.closed = true;
    for (const member of this.members) member.close();
  }
}

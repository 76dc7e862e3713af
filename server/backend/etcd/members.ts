import { setTimeout as sleep } from 'node:timers/promises';
import { noop } from 'cockatiel';
import { Etcd3, isRecoverableError, type IOptions } from 'etcd3';
import { DhtError } from '../../../shared/errors.ts';
import type { Member, Replication } from '../engine.ts';

/** Long enough for an election. */
const READ_DEADLINE_MS = 2500;
const WRITE_DEADLINE_MS = 5000;
/** No further attempt at a read starts after this. */
const GIVE_UP_MS = 6000;
const BACKOFF_MS = 200;
/** A member that is this many Raft entries behind is reported. */
const MAX_LAG = 1000;
/** Any change to a user or role outdates every JSON web token. */
const OUTDATED_TOKEN = /revision of auth store is old|invalid auth token/;

export interface EtcdAddress {
  /** Each is `http://HOST:PORT` or `https://HOST:PORT`. */
  endpoints: string[];
  credentials?: IOptions['credentials'];
  auth?: { username: string; password: string };
}

type Request<T> = (client: Etcd3, options: { deadline: number }) => Promise<T>;

/** Talks to one member of an etcd cluster, and moves on to the next when that fails. */
export class EtcdMembers {
  private readonly clients: Etcd3[];
  private preferred: number;
  private closed = false;

  constructor(private readonly address: EtcdAddress) {
    const { endpoints, credentials, auth } = address;
    this.clients = endpoints.map(
      (hosts) =>
        new Etcd3({
          hosts,
          credentials,
          auth: auth && { ...auth, callOptions: () => ({ deadline: Date.now() + READ_DEADLINE_MS }) },
          // By default it repeats a call, so a swap whose answer was lost would seem to have failed.
          faultHandling: { global: noop, host: () => noop },
          grpcOptions: {
            'grpc.max_reconnect_backoff_ms': 1000,
            'grpc.enable_retries': 0,
            'grpc.max_receive_message_length': -1,
          },
        }),
    );
    this.preferred = Math.floor(Math.random() * endpoints.length);
  }

  /** For a request that does no harm if it is repeated. */
  async read<T>(request: Request<T>): Promise<T> {
    const giveUp = Date.now() + GIVE_UP_MS;
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.attempt(request, READ_DEADLINE_MS);
      } catch (error) {
        if (this.closed || DhtError.from(error).code !== 'UNAVAILABLE' || Date.now() > giveUp) throw error;
        if (attempt % this.clients.length === 0) await sleep(BACKOFF_MS * (0.5 + Math.random()));
      }
    }
  }

  /** Sends the request once. After a rejection it may or may not have applied. */
  write<T>(request: Request<T>): Promise<T> {
    return this.attempt(request, WRITE_DEADLINE_MS);
  }

  /** Asks every member for its state. */
  async inspect(): Promise<Replication> {
    const ask = (client: Etcd3): ReturnType<Etcd3['maintenance']['status']> =>
      client.maintenance.status({ deadline: Date.now() + READ_DEADLINE_MS });
    const answers = await Promise.all(this.clients.map((client) => ask(client).catch(() => undefined)));
    const newest = Math.max(...answers.map((status) => Number(status?.raftIndex ?? 0)));
    const members = answers.map((status, at): Member => {
      const name = new URL(this.address.endpoints[at]).host;
      if (!status) return { name, role: 'down', lag: 0 };
      const lag = newest - Number(status.raftIndex);
      if (status.leader === '0') return { name, role: 'leaderless', lag };
      return { name, role: status.leader === status.header.member_id ? 'leader' : 'follower', lag };
    });
    const problems = members.flatMap(({ name, role, lag }) => {
      if (role === 'down') return `the member ${name} does not answer`;
      if (role === 'leaderless') return `the member ${name} has no leader`;
      return lag > MAX_LAG ? `the member ${name} is ${lag} entries behind` : [];
    });
    return {
      copies: members.length - problems.length,
      members,
      problem: problems.join(', and ') || undefined,
    };
  }

  close(): void {
    this.closed = true;
    for (const client of this.clients) client.close();
  }

  private async attempt<T>(request: Request<T>, milliseconds: number): Promise<T> {
    if (this.closed) throw new DhtError('store-unavailable', 'the metadata store is closed');
    const member = this.preferred;
    const client = this.clients[member];
    const send = (): Promise<T> => request(client, { deadline: Date.now() + milliseconds });
    try {
      return await send().catch((cause: unknown) => {
        if (!OUTDATED_TOKEN.test(DhtError.from(cause).message)) throw cause;
        // etcd turned the request away unapplied, so even a write can be sent again.
        forgetToken(client);
        return send();
      });
    } catch (cause) {
      const error = translate(cause);
      if (error.code === 'UNAVAILABLE' && this.preferred === member)
        this.preferred = (member + 1) % this.clients.length;
      throw error;
    }
  }
}

/** The library signs in again only when a token has expired, and has no public way to ask for it. */
function forgetToken(client: Etcd3): void {
  const { pool } = client as unknown as { pool: { authenticator: { invalidateMetadata(): void } } };
  pool.authenticator.invalidateMetadata();
}

function adviceFor(message: string): string {
  if (/authentication (failed|is not enabled)|user name is empty/.test(message))
    return 'check ETCD_USERNAME and ETCD_PASSWORD';
  if (message.includes('permission denied'))
    return "grant the node's etcd user readwrite on the prefix, which is /git-dht/ by default";
  return "check its settings and the node's credentials";
}

function translate(cause: unknown): DhtError {
  if (cause instanceof DhtError) return cause;
  const { message } = DhtError.from(cause);
  if (/lease not found|lease .* is expired or revoked/i.test(message))
    return new DhtError('lease-ended', 'the lease has ended', { cause });
  if (message.includes('database space exceeded')) {
    return new DhtError(
      'disk-full',
      'etcd is at its quota; compact and defragment it, then disarm its alarm',
      {
        cause,
      },
    );
  }
  if (
    isRecoverableError(cause as Error) ||
    /UNAVAILABLE|DEADLINE_EXCEEDED|timed out|no leader/.test(message)
  ) {
    return new DhtError(
      'store-unavailable',
      `etcd is out of reach or has lost its quorum (${message}); check its members`,
      { cause },
    );
  }
  return new DhtError('store-refused', `etcd refused a request (${message}); ${adviceFor(message)}`, {
    cause,
  });
}

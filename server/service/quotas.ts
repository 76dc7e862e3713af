import type { Socket } from 'node:net';
import { OverLimit, type Limits } from '../limits.ts';

/** A connection over the limit is kept this long, so that its request can be told why. */
const GRACE_MS = 5000;

type Quota = 'clientConnections' | 'clientSubscriptions' | 'clientRequests';

/** Counts the connections, subscriptions and requests that each client has open on this node, and limits them. */
export class Quotas {
  private readonly counts = new Map<string, number>();
  /** The connections over the limit. They are kept by address and port, because under TLS a request has another socket object. */
  private readonly excess = new Set<string>();

  constructor(private readonly limits: Limits) {}

  /** Counts one more for the client, and returns a function that releases it. */
  take(quota: Quota, client: string): () => void {
    const release = this.tryTake(quota, client);
    if (!release) throw new OverLimit(this.limits, quota);
    return release;
  }

  /** Counts a new connection. If it is over the limit, `checkConnection` refuses its requests. */
  addConnection(socket: Socket): void {
    const release = this.tryTake('clientConnections', socket.remoteAddress ?? '');
    if (release) {
      socket.once('close', release);
      return;
    }
    const end = remoteEndpoint(socket);
    const timer = setTimeout(() => socket.destroy(), GRACE_MS);
    this.excess.add(end);
    socket.once('close', () => {
      clearTimeout(timer);
      this.excess.delete(end);
    });
  }

  checkConnection(socket: Socket): void {
    if (this.excess.has(remoteEndpoint(socket))) throw new OverLimit(this.limits, 'clientConnections');
  }

  private tryTake(quota: Quota, client: string): (() => void) | undefined {
    const { counts } = this;
    const key = `${quota} ${client}`;
    const count = counts.get(key) ?? 0;
    if (count >= this.limits[quota]) return undefined;
    counts.set(key, count + 1);
    return () => void (counts.get(key) === 1 ? counts.delete(key) : counts.set(key, counts.get(key)! - 1));
  }
}

export function remoteEndpoint({
  remoteAddress,
  remotePort,
}: Pick<Socket, 'remoteAddress' | 'remotePort'>): string {
  return `${remoteAddress} ${remotePort}`;
}

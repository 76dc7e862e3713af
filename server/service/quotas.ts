import type { Socket } from 'node:net';
import { OverLimit, type Limits } from '../limits.ts';

/** A connection over the limit is kept this long, so that its request can be told why. */
const GRACE_MS = 5000;

type Quota = 'clientConnections' | 'clientSubscriptions' | 'clientRequests';

/** Counts what each client has open on this node. */
export class Quotas {
  private readonly counts = new Map<string, number>();
  /** By address and port, because under TLS a request has another socket object. */
  private readonly excess = new Set<string>();

  constructor(private readonly limits: Limits) {}

  /** Returns the function that gives it back. */
  take(quota: Quota, client: string): () => void {
    const release = this.tryTake(quota, client);
    if (!release) throw new OverLimit(this.limits, quota);
    return release;
  }

  connected(socket: Socket): void {
    const release = this.tryTake('clientConnections', socket.remoteAddress ?? '');
    if (release) return void socket.once('close', release);
    const end = farEnd(socket);
    const timer = setTimeout(() => socket.destroy(), GRACE_MS);
    this.excess.add(end);
    socket.once('close', () => {
      clearTimeout(timer);
      this.excess.delete(end);
    });
  }

  checkConnection(socket: Socket): void {
    if (this.excess.has(farEnd(socket))) throw new OverLimit(this.limits, 'clientConnections');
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

function farEnd({ remoteAddress, remotePort }: Socket): string {
  return `${remoteAddress} ${remotePort}`;
}

import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import type { Network } from '../network/settings.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import { findAuthorization } from '../credentials/authorization.ts';
import { CONNECT_TIMEOUT_MS, discover, refusal, USER_AGENT, type Endpoint } from './discovery.ts';
import { PinnedConnection } from './pinned-connection.ts';
import { openSocket } from './node-socket.ts';
import { isNode, type NodeRoute, type Route } from './route.ts';

/** These change nothing, so another node can be asked in place of one that has failed. */
const READS = [
  'refs',
  'subscribe',
  'fetch',
  'resolve',
  'history',
  'packs',
  'chunk',
  'health',
  'list',
  'nodes',
];

export function isRead(request: wire.Request.$Properties): boolean {
  return READS.some((kind) => kind in request);
}

/** What the links to one repository share. */
export interface LinkOwner {
  /** The remote's. It decides the path and the credentials, whichever node is spoken to. */
  readonly url: URL;
  readonly pingMs: number;
  /** The repository whose credential helpers are asked. */
  gitDir: string | undefined;
  needsCredentials: boolean;
  /** Git's settings for the remote's URL, as of now. */
  network(signal: AbortSignal): Promise<Network>;
  /** Whether another node could take over, which makes it worth watching this one closely. */
  hasSpare(link: Link): boolean;
  onSilence(link: Link): void;
  /** The socket has broken, or the node has `declared` that it cannot serve a call. */
  onFailure(link: Link, error: DhtError, declared: boolean): void;
}

/** One WebSocket, by one route. */
export class Link {
  /** Resolves when the socket is open. */
  readonly opened: Promise<Link>;
  /** It takes no more calls, and closes after those that it has. */
  retired = false;
  /** The host sent the agent to another URL, so the nodes that it would list are not this host's. */
  redirected = false;
  /** When the last byte came. */
  heardAt = 0;

  private calls: Multiplexer | undefined;
  private readonly aborter = new AbortController();
  private readonly running = new Map<Call, wire.Request.$Properties>();

  constructor(
    public route: Route,
    private readonly owner: LinkOwner,
  ) {
    this.opened = (isNode(route) ? this.dialNode(route) : this.dialSeed()).then((calls) => {
      this.calls = calls;
      return this;
    });
  }

  get ready(): boolean {
    return this.calls !== undefined && !this.retired;
  }

  get closed(): boolean {
    return this.aborter.signal.aborted;
  }

  open(request: wire.Request.$Properties): Call {
    const call = this.calls!.open(request);
    this.running.set(call, request);
    call.signal.addEventListener('abort', () => {
      const error = DhtError.from(call.signal.reason);
      if (error.code === 'UNAVAILABLE') this.owner.onFailure(this, error, true);
    });
    void call.over.then(() => {
      this.running.delete(call);
      this.closeIfIdle();
    });
    return call;
  }

  /** Ends the subscription with `reason`, and lets the other calls finish. */
  retire(reason: DhtError): void {
    this.retired = true;
    for (const [call, request] of this.running) if (request.subscribe) call.fail(reason);
    this.closeIfIdle();
  }

  /** Gives up the reads. A write cannot be repeated, so it keeps its chance of an answer. */
  abandon(reason: DhtError): void {
    this.retired = true;
    for (const [call, request] of this.running) if (isRead(request)) call.fail(reason);
    this.closeIfIdle();
  }

  close(reason: DhtError): void {
    this.retired = true;
    this.aborter.abort(reason);
  }

  private closeIfIdle(): void {
    if (this.retired && this.running.size === 0)
      this.close(new DhtError('cancelled', 'the connection is no longer needed'));
  }

  private async dialSeed(): Promise<Multiplexer> {
    const { owner } = this;
    const { signal } = this.aborter;
    const endpoint = await discover(owner.url, owner.gitDir, await owner.network(signal), signal);
    this.redirected = endpoint.url !== withoutCredentials(owner.url);
    owner.needsCredentials = 'authorization' in endpoint.headers;
    return this.upgrade(endpoint);
  }

  private async dialNode(node: NodeRoute): Promise<Multiplexer> {
    const { owner } = this;
    const { signal } = this.aborter;
    const network = await owner.network(signal);
    for (let asking = owner.needsCredentials; ; asking = true) {
      const authorization = asking ? await findAuthorization(owner.url, owner.gitDir, signal) : undefined;
      const line = new PinnedConnection(node, network);
      try {
        await line.prove(CONNECT_TIMEOUT_MS, signal);
        const headers = { 'user-agent': USER_AGENT, ...(authorization && { authorization }) };
        const url = node.origin + owner.url.pathname;
        return await this.upgrade({ url, headers, missing: false, network, line });
      } catch (error) {
        if (!hasCode(error, 'UNAUTHENTICATED')) throw error;
        // The user has to store credentials for the remote's URL, not for the node's.
        if (asking) throw refusal(withoutCredentials(owner.url), 401);
        owner.needsCredentials = true;
      } finally {
        line.close();
      }
    }
  }

  private upgrade(endpoint: Endpoint): Promise<Multiplexer> {
    const { owner } = this;
    return openSocket(endpoint, {
      pingMs: owner.pingMs,
      signal: this.aborter.signal,
      watchClosely: () => owner.hasSpare(this),
      onHeard: () => (this.heardAt = performance.now()),
      onSilence: () => owner.onSilence(this),
      onClose: (failure) => {
        if (this.closed) return;
        this.close(failure);
        owner.onFailure(this, failure, false);
      },
    });
  }
}

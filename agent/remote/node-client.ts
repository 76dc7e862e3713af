import { DhtError, hasCode } from '../../shared/errors.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import type { CredentialSource } from '../credentials/authorization.ts';
import type { Network } from '../network/settings.ts';
import { CONNECT_TIMEOUT_MS, discover, refusal, type Endpoint } from './discovery.ts';
import type { Federation } from './federation.ts';
import { openSocket } from './node-socket.ts';
import { PinnedConnection } from './pinned-connection.ts';
import { isNode, type NodeRoute, type Route } from './route.ts';
import { addSample } from './samples.ts';
import { connectOverSsh } from './ssh.ts';

/** These requests change nothing, so they can be repeated on another node. */
const READS = 'refs subscribe fetch resolve history packs chunk packIndex health list nodes placement'.split(
  ' ',
);

const ASK_TIMEOUT_MS = 30_000;

export function isRead(request: wire.Request.$Properties): boolean {
  return READS.some((kind) => kind in request);
}

/** What a NodeClient needs from the router, and reports to it. */
export interface NodeClientContext {
  /** The remote's URL. It decides the path and the credentials, whichever node is called. */
  readonly url: URL;
  readonly pingMs: number;
  /** The repository whose credential helpers are asked. */
  gitDir: string | undefined;
  needsCredentials: boolean;
  readonly credentials: CredentialSource;
  /** The federation that the URL's host has named, if any. */
  readonly federation: Federation | undefined;
  /** Reads Git's current network settings for the remote's URL. */
  network(signal: AbortSignal): Promise<Network>;
  /** Whether another node could take over. Only then is it worth detecting a silent node quickly. */
  canFailOver(client: NodeClient): boolean;
  onSilence(client: NodeClient): void;
  /** The socket has broken, or, with `selfReported`, the node has answered that it cannot serve a call. */
  onFailure(client: NodeClient, error: DhtError, selfReported: boolean): void;
}

/**
 * One WebSocket to a node or to the seed. It starts to connect when it is made, and takes calls while it is `ready`.
 * `close` ends it at once, and `drain` or `abortReads` once its other calls have ended. It never reconnects.
 */
export class NodeClient {
  readonly opened: Promise<NodeClient>;
  /** It takes no more calls, and closes when the open ones have ended. */
  draining = false;
  /**
   * The nodes that this socket would list must not be used: the seed has redirected to another host, is a cache, or
   * is reached over SSH.
   */
  seedOnly = false;
  /** It was opened to the URL's own host, even if it has since been assigned to a node. */
  readonly toSeed: boolean;
  lastByteAt = 0;

  private multiplexer: Multiplexer | undefined;
  private readonly aborter = new AbortController();
  private readonly openCalls = new Map<Call, wire.Request.$Properties>();

  constructor(
    public route: Route,
    private readonly context: NodeClientContext,
  ) {
    this.toSeed = !isNode(route);
    this.opened = (isNode(route) ? this.dialNode(route) : this.dialSeed()).then((multiplexer) => {
      this.multiplexer = multiplexer;
      return this;
    });
  }

  get ready(): boolean {
    return this.multiplexer !== undefined && !this.draining;
  }

  get closed(): boolean {
    return this.aborter.signal.aborted;
  }

  open(request: wire.Request.$Properties): Call {
    const call = this.multiplexer!.open(request);
    this.openCalls.set(call, request);
    call.signal.addEventListener('abort', () => {
      const error = DhtError.from(call.signal.reason);
      if (error.code === 'UNAVAILABLE') this.context.onFailure(this, error, true);
    });
    void call.over.then(() => {
      this.openCalls.delete(call);
      this.closeIfIdle();
    });
    return call;
  }

  /** Makes a small call on this very socket, and returns the last reply. */
  async ask(request: wire.Request.$Properties): Promise<wire.Reply | undefined> {
    const call = this.open(request);
    const timer = setTimeout(() => call.cancel(), ASK_TIMEOUT_MS).unref();
    let last: wire.Reply | undefined;
    try {
      for await (const { reply } of call) last = reply ?? last;
    } finally {
      clearTimeout(timer);
    }
    return last;
  }

  /** Ends the subscription with `reason`, and lets the other calls finish. */
  drain(reason: DhtError): void {
    this.draining = true;
    for (const [call, request] of this.openCalls) if (request.subscribe) call.fail(reason);
    this.closeIfIdle();
  }

  /** Fails the reads with `reason`. A write cannot be repeated, so it goes on waiting for its answer. */
  abortReads(reason: DhtError): void {
    this.draining = true;
    for (const [call, request] of this.openCalls) if (isRead(request)) call.fail(reason);
    this.closeIfIdle();
  }

  close(reason: DhtError): void {
    this.draining = true;
    this.aborter.abort(reason);
  }

  private closeIfIdle(): void {
    if (this.draining && this.openCalls.size === 0)
      this.close(new DhtError('cancelled', 'the connection is no longer needed'));
  }

  private async dialSeed(): Promise<Multiplexer> {
    const { context } = this;
    const { signal } = this.aborter;
    if (context.url.protocol === 'ssh:') {
      const { url, gitDir, credentials } = context;
      this.seedOnly = true;
      return connectOverSsh({ url, gitDir, signal, mayPrompt: credentials.mayPrompt }, (endpoint) =>
        this.upgrade(endpoint),
      );
    }
    const endpoint = await discover(
      context.url,
      context.gitDir,
      await context.network(signal),
      signal,
      context.credentials,
    );
    this.seedOnly = endpoint.url !== withoutCredentials(context.url) || endpoint.network.isCache === true;
    context.needsCredentials = 'authorization' in endpoint.headers;
    return this.upgrade(endpoint);
  }

  private async dialNode(node: NodeRoute): Promise<Multiplexer> {
    const { context } = this;
    const { signal } = this.aborter;
    const network = await context.network(signal);
    const untried = context.credentials(context.url, context.gitDir, signal);
    for (let withCredentials = context.needsCredentials; ; withCredentials = true) {
      const credential = withCredentials ? (await untried.next()).value : undefined;
      if (credential?.ofHost) continue;
      const connection = new PinnedConnection(node, network, context.federation);
      try {
        await connection.prove(CONNECT_TIMEOUT_MS, signal);
        const headers = { ...(credential && { authorization: credential.authorization }) };
        const url = node.origin + context.url.pathname;
        const multiplexer = await this.upgrade({ url, headers, missing: false, network, connection });
        await credential?.approve?.();
        return multiplexer;
      } catch (error) {
        if (!hasCode(error, 'UNAUTHENTICATED')) throw error;
        // The user has to store credentials for the remote's URL, not for the node's.
        if (withCredentials && !credential) throw refusal(withoutCredentials(context.url), 401);
        context.needsCredentials = true;
      } finally {
        connection.close();
      }
    }
  }

  private upgrade(endpoint: Endpoint): Promise<Multiplexer> {
    const { context } = this;
    return openSocket(endpoint, {
      pingMs: context.pingMs,
      signal: this.aborter.signal,
      watchClosely: () => context.canFailOver(this),
      onHeard: () => (this.lastByteAt = performance.now()),
      onRoundTrip: (milliseconds) => {
        // All repositories of a host share the route, and one sample for each round of pings is enough.
        const samples = (this.route.roundTrips ??= []);
        if (Date.now() - (samples.at(-1)?.at ?? 0) > context.pingMs / 2) addSample(samples, milliseconds);
      },
      onSilence: () => context.onSilence(this),
      onClose: (failure) => {
        if (this.closed) return;
        this.close(failure);
        context.onFailure(this, failure, false);
      },
    });
  }
}

import { EventEmitter } from 'node:events';
import { Duplex, PassThrough } from 'node:stream';
import type { Logger } from 'pino';
import { Counter, Gauge, type Registry } from 'prom-client';
import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { DAY_MS } from '../maintenance/policy.ts';
import { servingNodes } from '../membership/registry.ts';
import type { Overlay, PeerStream } from '../peers/overlay.ts';
import { peer, PeerConnection } from './calls.ts';
import type { CallHandler, Carrier, ClientRequest, PeerCall, PeerRequest } from './calls.ts';
import { PING_MS, RegionLink, type LinkContext } from './link.ts';

/** The streams of a node that has sent nothing for so many pings are closed, which releases what its calls hold. */
const ABANDONED_PINGS = 15;
const NODE_LIST_MS = 2000;

type Kind = NonNullable<peer.PeerRequest['kind']>;
type Handler<K extends Kind> = (
  message: NonNullable<peer.PeerRequest[K]>,
  call: PeerCall,
  carrier: Carrier,
) => Promise<void>;

const TRANSFERS: readonly Kind[] = ['file', 'lfsObject', 'lfsObjects', 'forward', 'list'];

interface Dependencies {
  region: string;
  meta: MetadataStore;
  registry: Registry;
  log: Logger;
  stopping: AbortSignal;
}

/**
 * Calls other regions, and answers their calls. Handlers are added first. From `start` on it keeps a link to each region
 * that it has heard of. A call to its own region is answered by this node.
 */
export class Links {
  readonly region: string;
  /** `change` is emitted with a link that has come up or gone down, and `state` with a region and what it says of its shared state. */
  readonly events = new EventEmitter<{ change: [RegionLink]; state: [string, peer.Ping] }>().setMaxListeners(
    0,
  );
  /** What pings say of this node's shared state. */
  readonly ownState = { stateVersion: 0, isCurrent: false, installation: '', generation: 0 };
  /** Decides which stores may speak for a region. */
  guard: LinkContext['guard'] | undefined;
  isDraining = false;
  private readonly links = new Map<string, RegionLink>();
  private readonly handlers = new Map<Kind, CallHandler>();
  private readonly callers = new Map<string, { connections: Set<PeerConnection>; silentPings: number }>();
  private readonly own: PeerConnection;
  private readonly metrics: Record<'bytes' | 'calls', Counter>;
  private context: LinkContext | undefined;
  private nodeList: { at: number; nodes: Promise<peer.Node.$Properties[]> } | undefined;

  constructor(private readonly dependencies: Dependencies) {
    this.region = dependencies.region;
    this.metrics = addMetrics(dependencies.registry, () => [...this.links.values()]);
    const [there, back] = [new PassThrough(), new PassThrough()];
    const closedError = (): DhtError => new DhtError('node-stopping', 'this node is stopping');
    const connect = (readable: Duplex, writable: Duplex, answer?: CallHandler): PeerConnection =>
      new PeerConnection(Duplex.from({ readable, writable }), this.region, { answer, closedError });
    const answering = connect(there, back, this.answer);
    this.own = connect(back, there);
    dependencies.stopping.addEventListener('abort', () => [this.own, answering].map((each) => each.close()));
    this.handle('ping', (ping, call) => this.pong(ping, call));
  }

  /** The links to all other regions that this node knows of, whether or not they are up. */
  get all(): RegionLink[] {
    return [...this.links.values()];
  }

  /** The names of this region and of all others that this node knows of. */
  get regions(): string[] {
    return [this.region, ...this.links.keys()];
  }

  /** The round trip to each other region that this node reaches, in milliseconds. */
  get latencies(): Record<string, number> {
    return Object.fromEntries(this.all.filter(({ isUp }) => isUp).map((link) => [link.region, link.rttMs]));
  }

  reaches(region: string): boolean {
    return region === this.region || (this.links.get(region)?.isUp ?? false);
  }

  /** Why `reaches` is false. */
  problemWith(region: string): string {
    return this.to(region)?.problem ?? 'this node has not joined its federation yet';
  }

  /** Throws `region-unreachable` unless calls can be sent to the region. */
  async require(region: string): Promise<void> {
    await this.to(region)?.connection('short');
  }

  handle<K extends Kind>(kind: K, handler: Handler<K>): void {
    this.handlers.set(kind, (request, call, carrier) => handler(request[kind]!, call, carrier));
  }

  start(overlay: Overlay, rootRegion: string): void {
    const { log, stopping } = this.dependencies;
    this.context = {
      overlay,
      log,
      stopping,
      guard: this.guard!,
      ownState: () => this.ownState,
      onPong: (link, pong) => {
        for (const region of pong.regions) this.to(region);
        if (pong.state) this.events.emit('state', link.region, pong.state);
      },
      onChange: (link) => this.events.emit('change', link),
      onBytes: (region, direction, bytes) => this.metrics.bytes.inc({ region, direction }, bytes),
    };
    let known = new Set<string>();
    const followPeers = (): void => {
      const peers = overlay.peers();
      for (const { locator, region } of peers) if (!known.has(locator)) this.to(region)?.wake();
      known = new Set(peers.map(({ locator }) => locator));
    };
    overlay.onStream((opened) => this.accept(opened));
    overlay.onPeersChanged(followPeers);
    followPeers();
    this.to(rootRegion);
    const timer = setInterval(() => this.dropSilentCallers(), PING_MS).unref();
    stopping.addEventListener('abort', () => clearInterval(timer));
  }

  /** The link to another region, which is started if there is none. */
  to(region: string): RegionLink | undefined {
    const { context, links } = this;
    if (region === this.region || !context) return undefined;
    if (!links.has(region)) {
      const link = new RegionLink(region, context);
      links.set(region, link);
      void link.run(DAY_MS).then(() => links.delete(region));
    }
    return links.get(region);
  }

  /** Fails with `region-unreachable` if the call was not sent. So does the call itself, if the link breaks later. */
  async open(
    region: string,
    request: PeerRequest,
    signal?: AbortSignal,
    client?: ClientRequest,
  ): Promise<PeerCall> {
    const [kind] = Object.keys(request) as Kind[];
    if (region === this.region) return this.own.open(request, signal, client);
    const link = this.to(region);
    if (!link)
      throw new DhtError('region-unreachable', 'this node has not joined its federation yet', { region });
    const connection = await link.connection(TRANSFERS.includes(kind) ? 'transfer' : 'short');
    this.metrics.calls.inc({ region, kind });
    return connection.open(request, signal, client);
  }

  async *replies(region: string, request: PeerRequest, signal?: AbortSignal): AsyncGenerator<peer.PeerReply> {
    const call = await this.open(region, request, signal);
    try {
      yield* call.replies();
    } finally {
      call.frames.cancel();
    }
  }

  /** Makes a whole call, and resolves to its last reply. */
  async ask(
    region: string,
    request: PeerRequest,
    { signal, progress }: { signal?: AbortSignal; progress?: (line: string) => Promise<void> } = {},
  ): Promise<peer.PeerReply> {
    let last = new peer.PeerReply();
    for await (last of this.replies(region, request, signal))
      if (last.progress) await progress?.(last.progress);
    return last;
  }

  private readonly answer: CallHandler = (request, call, carrier) => {
    const handler = request.kind && this.handlers.get(request.kind);
    if (handler) return handler(request, call, carrier);
    const message = `a node of the region ${this.region} does not know that request; upgrade it`;
    throw new DhtError('unsupported-version', message);
  };

  private accept({ peer: { locator, region }, stream }: PeerStream): void {
    const caller = this.callers.get(locator) ?? { connections: new Set(), silentPings: 0 };
    this.callers.set(locator, caller);
    caller.silentPings = 0;
    const connection = new PeerConnection(stream, region, {
      answer: this.answer,
      closedError: () => new DhtError('client-left', `the region ${region} has left`),
      onBytes: (direction, bytes) => {
        if (direction === 'received') caller.silentPings = 0;
        this.metrics.bytes.inc({ region, direction }, bytes);
      },
    });
    caller.connections.add(connection);
    void connection.closed.then(() => caller.connections.delete(connection));
    this.to(region)?.wake();
  }

  private dropSilentCallers(): void {
    for (const [locator, caller] of this.callers) {
      // A node that is stopping is no longer pinged, and must finish its calls.
      if (this.isDraining || ++caller.silentPings <= ABANDONED_PINGS) continue;
      for (const connection of caller.connections) connection.close();
      this.callers.delete(locator);
    }
  }

  private async pong(state: peer.Ping, call: PeerCall): Promise<void> {
    if (this.isDraining) throw new DhtError('node-stopping', 'the node is stopping');
    await this.guard?.admit(call.region, state);
    this.events.emit('state', call.region, state);
    const [last, at] = [this.nodeList, performance.now()];
    // The list is renewed in the background, so that the round trip does not include the metadata store.
    if (!last || at - last.at > NODE_LIST_MS)
      this.nodeList = { at, nodes: servingNodes(this.dependencies.meta).catch(() => []) };
    const nodes = await (last ?? this.nodeList!).nodes;
    await call.reply({
      pong: { state: this.ownState, regions: Object.keys(this.latencies), nodes },
    });
  }
}

function addMetrics(registry: Registry, links: () => RegionLink[]): Record<'bytes' | 'calls', Counter> {
  const registers = [registry];
  const up: Gauge = new Gauge({
    name: 'git_dht_region_up',
    help: 'Whether this node reaches another region.',
    labelNames: ['region'],
    registers,
    collect() {
      up.reset();
      for (const { region, isUp } of links()) up.set({ region }, Number(isUp));
    },
  });
  const counter = (name: string, help: string, label: string): Counter =>
    new Counter({ name, help, labelNames: ['region', label], registers });
  return {
    bytes: counter('git_dht_peer_bytes_total', 'Bytes of calls to and from other regions.', 'direction'),
    calls: counter('git_dht_peer_calls_total', 'Calls to other regions, without pings.', 'kind'),
  };
}

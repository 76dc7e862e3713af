import { DhtError, hasCode, hasReason } from '../../shared/errors.ts';
import { repositoryName } from '../../shared/protocol/git-url.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { CredentialSource } from '../credentials/authorization.ts';
import { readNetwork, type Network } from '../network/settings.ts';
import type { Federation } from './federation.ts';
import { NodeClient, type NodeClientContext } from './node-client.ts';
import type { NodeTable } from './node-table.ts';
import { isRegionFailure, RegionChoice, type RegionFault } from './region-choice.ts';
import { RegionProber } from './region-prober.ts';
import { inCooldown, isNode, lowestLatency, quickestRoundTrip, rankRoutes } from './route.ts';
import type { NodeRoute, Route } from './route.ts';

/** If a route has not answered after this long, the next is tried too. */
const STAGGER_MS = 500;
const NODES_BEFORE_SEED = 3;
/** A move to another region is awaited this long, which is enough to find that a region is silent and try the next. */
const MOVE_TIMEOUT_MS = 5000;
/** After a fault, only a node that has answered a probe this recently is taken to be within reach. */
const FRESH_MS = 1000;
/** Every node would fail in the same way, so no other is tried. */
const FINAL_CODES = ['UNAUTHENTICATED', 'INVALID', 'CANCELLED'];

interface Ranking extends Record<'order' | 'preferred', NodeRoute[]> {
  /** In a federation: the best region. If `preferred` is empty, the seed leads there. */
  region?: string;
  /** One node of each region that would be better if it had a current copy. */
  worthReading?: NodeRoute[];
}

/**
 * Keeps sockets open to the best nodes for one repository, picks one for each call, and replaces those that fail. It
 * opens none before `connect`, and none after `close`.
 */
export class Router implements NodeClientContext {
  gitDir: string | undefined;
  needsCredentials = false;
  /** The primary carries the subscription and all other calls except downloads. */
  primary: NodeClient | undefined;
  readonly regions = new RegionChoice();

  /** The clients that take calls, or soon will. */
  private readonly clients = new Map<Route, NodeClient>();
  /** All clients, including those that are draining. */
  private readonly unclosed = new Set<NodeClient>();
  private readonly failoverErrors = new WeakSet<object>();
  /** The client on which each failure of a region arrived. */
  private readonly regionFailures = new WeakMap<object, NodeClient>();
  private readonly prober = new RegionProber(this, this.regions, () => this.rebalance());
  private readonly moveWaiters = new Set<() => void>();
  private readonly unwatch: () => void;
  private settings: Network | undefined;
  private regionInUse: string | undefined;
  /** Only a connection that has read the refs makes a nearer region copy the repository. */
  private isReader = false;
  private seedUsers = 0;
  private connecting: Promise<NodeClient> | undefined;
  private preferred: NodeRoute[] = [];
  private downloads = 0;
  private closed: DhtError | undefined;

  constructor(
    readonly url: URL,
    readonly table: NodeTable,
    readonly pingMs: number,
    readonly credentials: CredentialSource,
    private readonly onNewPrimary: () => void,
  ) {
    this.unwatch = table.watch(() => this.rebalance());
  }

  get repositoryName(): string {
    return repositoryName(this.url.pathname);
  }

  get federation(): Federation | undefined {
    return this.table.federation;
  }

  async network(signal: AbortSignal): Promise<Network> {
    return (this.table.network = this.settings = await readNetwork(this.url, signal, this.gitDir));
  }

  /** Works like that of the node table, with this connection's settings. */
  async searchLan(urgent = false): Promise<boolean> {
    return this.settings !== undefined && this.table.searchLan(this.settings, urgent);
  }

  /** The region to which a client leads, if its cluster is known to be in a federation. */
  regionOf(client: NodeClient | undefined): string | undefined {
    if (!client || client.seedOnly || !this.federation) return undefined;
    return isNode(client.route) ? client.route.region : this.federation.seedRegion;
  }

  /** The client whose region has refused a call with `error`, if that is such a failure. */
  clientOfRegionFailure(error: unknown): NodeClient | undefined {
    return error instanceof DhtError ? this.regionFailures.get(error) : undefined;
  }

  /** Notes that a client has answered a read with current refs. */
  onCurrentRefs(client: NodeClient): void {
    const region = this.regionOf(client);
    const recovered = region !== undefined && this.regions.setFault(region, undefined);
    const isFirst = !this.isReader;
    this.isReader = true;
    if (region !== undefined && (recovered || isFirst)) this.rebalance();
  }

  /** Notes a fault of a client's region, moves to a better region if there is one, and returns whether it is in one. */
  async leaveRegion(client: NodeClient, fault: RegionFault): Promise<boolean> {
    const region = this.regionOf(client);
    if (region === undefined) return false;
    this.isReader = true;
    // Whatever has cut that region off may have cut the agent off too.
    if (this.regions.setFault(region, fault)) void this.table.remeasure(FRESH_MS);
    await this.settle();
    const now = this.regionOf(this.primary);
    return now !== undefined && this.regions.hasLesserFault(now, fault);
  }

  /** Resolves when the primary is in the best region, or when that has taken too long. */
  settle(): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer);
        this.moveWaiters.delete(done);
        resolve();
      };
      const timer = setTimeout(done, MOVE_TIMEOUT_MS);
      this.moveWaiters.add(done);
      if (this.primary?.ready && !this.primary.seedOnly) this.rebalance();
      else done();
    });
  }

  /** Lends a client of the URL's own host for the time that `work` takes. Calls that it has started go on. */
  async withSeed<T>(work: (client: NodeClient) => T | Promise<T>): Promise<T> {
    this.seedUsers++;
    try {
      return await work(await this.clientFor(this.table.seed).opened);
    } finally {
      this.seedUsers--;
      this.releaseSeed();
    }
  }

  /** Whether `error` ended a call on a client that the router has given up, so that a new call takes another route. */
  isFailover(error: unknown): boolean {
    return error instanceof DhtError && this.failoverErrors.has(error);
  }

  /** Resolves with the primary client, and connects first if there is none. */
  connect(): Promise<NodeClient> {
    if (this.closed) return Promise.reject(this.closed);
    if (this.primary?.ready) return Promise.resolve(this.primary);
    return (this.connecting ??= this.dial().then(
      (client) => {
        this.connecting = undefined;
        this.promote(client);
        this.rebalance();
        return this.primary ?? client;
      },
      (error: unknown) => {
        this.connecting = undefined;
        throw error;
      },
    ));
  }

  /** Downloads go round-robin to the preferred nodes whose sockets are open, so that none waits for a handshake. */
  pick(request: wire.Request.$Properties, primary: NodeClient): NodeClient {
    if (!request.fetch && !request.chunk) return primary;
    const ready = this.preferred
      .flatMap((node) => this.clients.get(node) ?? [])
      .filter((client) => client.ready);
    return ready.length > 0 ? ready[this.downloads++ % ready.length] : primary;
  }

  /** Returns the client for `route`, which may still be connecting. */
  clientFor(route: Route): NodeClient {
    if (this.closed) throw this.closed;
    const existing = this.clients.get(route);
    if (existing && !existing.draining) return existing;
    for (const old of this.unclosed) if (old.closed) this.unclosed.delete(old);
    const client = new NodeClient(route, this);
    this.clients.set(route, client);
    this.unclosed.add(client);
    client.opened.then(
      () => {
        if (!route.down?.selfReported) this.table.markUp(route);
        this.rebalance();
      },
      (cause: unknown) => {
        if (client.closed) return;
        const error = DhtError.from(cause);
        client.close(error);
        if (FINAL_CODES.includes(error.code) || !isNode(route)) return;
        this.forget(client);
        this.table.markDown(route, error);
      },
    );
    return client;
  }

  /** Reuses the seed's client as the one for `node`, which has turned out to have the same address. */
  assignToNode(client: NodeClient, node: NodeRoute): void {
    if (!client.ready || this.clients.get(node)?.draining === false) return;
    this.clients.delete(client.route);
    this.clients.set((client.route = node), client);
    node.askedAt = Date.now();
  }

  /** Connects to the preferred nodes, makes one of them the primary once it is open, and drains the other clients. */
  rebalance(): void {
    const { primary, clients, table } = this;
    if (this.closed || this.connecting || !primary?.ready || primary.seedOnly) return;
    this.regionInUse = this.regionOf(primary);
    const { preferred, region, worthReading = [] } = this.rank();
    this.preferred = preferred;
    const delisted = isNode(primary.route) && !table.nodes.includes(primary.route);
    const needsSeed = preferred.length === 0 && (delisted || region !== undefined);
    const wanted: Route[] = needsSeed ? [table.seed] : preferred;
    // A client that failed with a final error stays in the map, so it is not dialled again until the primary changes.
    const ready = wanted
      .map((route) => clients.get(route) ?? this.clientFor(route))
      .filter((client) => client.ready);
    if (!wanted.includes(primary.route) && ready.length > 0) this.promote(ready[0]);
    for (const client of clients.values()) {
      if (client === this.primary || wanted.includes(client.route)) continue;
      if (client === primary || isNode(client.route))
        this.retire(client, new DhtError('cancelled', 'the agent has moved to a better node'));
    }
    this.prober.setTargets(this.isReader ? worthReading : []);
    if (region === undefined || region === this.regionOf(this.primary)) this.endMove();
  }

  /** Drains the seed's client, unless it is needed. */
  releaseSeed(): void {
    const client = this.clients.get(this.table.seed);
    const needed = client === this.primary || this.connecting || this.preferred.length === 0;
    if (client && !needed && this.seedUsers === 0)
      this.retire(client, new DhtError('cancelled', "the connection to the URL's host is no longer needed"));
  }

  canFailOver({ route }: NodeClient): boolean {
    return isNode(route) && this.table.hasAlternativeTo(route);
  }

  onSilence(client: NodeClient): void {
    const { route, lastByteAt } = client;
    if (!isNode(route)) return;
    void this.table.isDead(route).then((dead) => {
      if (!dead || client.closed || client.lastByteAt !== lastByteAt) return;
      const error = new DhtError('timed-out', `${route.origin} has stopped answering`, { url: route.origin });
      this.failoverErrors.add(error);
      this.forget(client);
      client.abortReads(error);
      this.table.markDown(route, error);
    });
  }

  onFailure(client: NodeClient, error: DhtError, selfReported: boolean): void {
    const { route } = client;
    if (error.code !== 'UNAVAILABLE') return this.forget(client);
    // The node itself works, and may well serve the host's other repositories.
    if (selfReported && isRegionFailure(error)) this.regionFailures.set(error, client);
    if (selfReported && (isRegionFailure(error) || hasReason(error, 'region-unreachable'))) return;
    if (client.draining && selfReported) {
      this.failoverErrors.add(error);
      return;
    }
    // A new connection to the seed may reach another node. The last node is kept, since it can say what is wrong.
    const hasAlternative = this.table.hasAlternativeTo(route) || !(isNode(route) || inCooldown(route));
    if (client.draining || hasAlternative) this.retire(client, error);
    if (selfReported || isNode(route)) this.table.markDown(route, error, selfReported);
  }

  /** Closes all sockets. The next call opens new ones. */
  disconnect(reason: DhtError): void {
    for (const client of this.unclosed) client.close(reason);
    this.unclosed.clear();
    this.clients.clear();
    this.primary = undefined;
    this.prober.setTargets([]);
    this.endMove();
  }

  close(reason: DhtError): void {
    this.closed = reason;
    this.unwatch();
    this.disconnect(reason);
  }

  private endMove(): void {
    for (const done of [...this.moveWaiters]) done();
  }

  private rank(): Ranking {
    const { table, federation, repositoryName } = this;
    const { usable, members, seed } = table;
    if (!federation) return rankRoutes(usable, members, repositoryName);
    const regions = [...new Set(usable.map(({ region }) => region))].map((name) => {
      const nodes = usable.filter(({ region }) => region === name);
      return { name, latencyMs: lowestLatency(nodes), ...rankRoutes(nodes, members, repositoryName) };
    });
    // A region whose nodes the agent cannot reach by their own addresses still serves through the URL's host.
    const { seedRegion } = federation;
    if (this.clients.get(seed)?.ready && !regions.some(({ name }) => name === seedRegion))
      regions.push({ name: seedRegion, latencyMs: quickestRoundTrip(seed), order: [], preferred: [] });
    const ranked = this.regions.rank(regions, this.regionInUse ?? seedRegion);
    if (ranked.length === 0) return { order: [], preferred: [] };
    const [best] = ranked;
    const first = ({ order }: Ranking): NodeRoute[] => order.slice(0, 1);
    // A whole region may be silent, so the other regions are tried before most of its nodes.
    const order = [best.order.slice(0, 2), ...ranked.map(first), ...ranked.map((each) => each.order)];
    return {
      order: [...new Set(order.flat())],
      preferred: best.preferred,
      region: best.name,
      worthReading: this.regions.worthReading(ranked, best).flatMap(first),
    };
  }

  /** Tries the best nodes, then the seed, then the other nodes, even those that are down or delisted, then the LAN. */
  private async dial(): Promise<NodeClient> {
    const knowsOthers = this.table.nodes.length > 0 || this.federation;
    if (knowsOthers && (await this.isCache())) return this.clientFor(this.table.seed).opened;
    const { seed, nodes } = this.table;
    const { order } = this.rank();
    const open = order.filter((node) => this.clients.get(node)?.ready);
    // A node that has never answered may be behind a firewall.
    const measured = order.filter(({ latencyMs }) => latencyMs !== undefined).slice(0, NODES_BEFORE_SEED);
    const routes = [...new Set([...open, ...measured, seed, ...order, ...nodes])];
    const attempts = routes.map((route) => async () => this.clientFor(route).opened);
    if (this.federation && this.settings?.lanDiscovery) attempts.push(() => this.dialLan(routes));
    try {
      return await firstSuccess(attempts);
    } catch (error) {
      if (!(error instanceof AggregateError)) throw error;
      const failure = DhtError.from(error.errors[routes.indexOf(seed)]);
      const others = nodes.some(({ origin }) => origin !== seed.origin);
      if (!others || failure.code !== 'UNAVAILABLE') throw failure;
      throw failure.withMessage(`${failure.message}; no other node of the cluster serves it either`);
    }
  }

  private async dialLan(tried: Route[]): Promise<NodeClient> {
    await this.searchLan(true);
    const found = this.rank().order.find((node) => !tried.includes(node));
    if (!found) throw new DhtError('unreachable', 'no node was found on the local network');
    return this.clientFor(found).opened;
  }

  /** A fault of the network settings is left for the attempt to connect to report. */
  private async isCache(): Promise<boolean> {
    const network = await this.network(new AbortController().signal).catch(() => undefined);
    return network?.isCache === true;
  }

  private promote(client: NodeClient): void {
    this.primary = client;
    for (const [route, other] of this.clients) if (other.draining) this.clients.delete(route);
    queueMicrotask(this.onNewPrimary);
  }

  private retire(client: NodeClient, reason: DhtError): void {
    this.failoverErrors.add(reason);
    this.forget(client);
    client.drain(reason);
  }

  private forget(client: NodeClient): void {
    if (this.clients.get(client.route) === client) this.clients.delete(client.route);
    if (this.primary === client) this.primary = undefined;
  }
}

/**
 * Starts the attempts in order, each when the one before has failed or has run for STAGGER_MS, and returns the first
 * success. A final error fails it at once. If all attempts fail, it throws an AggregateError in their order.
 */
function firstSuccess<T>(attempts: (() => Promise<T>)[]): Promise<T> {
  const errors: unknown[] = [];
  let [started, failed, settled] = [0, 0, false];
  let timer: NodeJS.Timeout | undefined;
  return new Promise<T>((resolve, reject) => {
    const next = (): void => {
      clearTimeout(timer);
      if (settled || started === attempts.length) return;
      const index = started++;
      timer = setTimeout(next, STAGGER_MS);
      attempts[index]().then(resolve, (error: Error) => {
        errors[index] = error;
        if (FINAL_CODES.some((code) => hasCode(error, code))) reject(error);
        else if (++failed === attempts.length) reject(new AggregateError(errors));
        else next();
      });
    };
    next();
  }).finally(() => {
    settled = true;
    clearTimeout(timer);
  });
}

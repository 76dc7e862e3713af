import { DhtError, hasCode } from '../../shared/errors.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { readNetwork, type Network } from '../network/settings.ts';
import { repositoryName } from '../../shared/protocol/repository-url.ts';
import type { NodeTable } from './node-table.ts';
import { firstSuccess } from './first-success.ts';
import { Link, type LinkOwner } from './link.ts';
import { prefer, type Preference } from './preference.ts';
import { isHeld, isNode, type NodeRoute, type Route } from './route.ts';

/** While a route has not answered, the next is tried after this long. */
const STAGGER_MS = 500;
const NODES_BEFORE_SEED = 3;
/** Every node would say the same. */
const FINAL = ['UNAUTHENTICATED', 'INVALID', 'CANCELLED'];

/** Keeps links to the best nodes for one repository, and chooses the link for each call. */
export class Router implements LinkOwner {
  gitDir: string | undefined;
  needsCredentials = false;
  /** It carries the subscription, and all calls that are not spread. */
  main: Link | undefined;

  /** The links that take calls, or soon will. */
  private readonly links = new Map<Route, Link>();
  /** Also those that are finishing their calls. */
  private readonly all = new Set<Link>();
  private readonly departures = new WeakSet<object>();
  private readonly unwatch: () => void;
  private connecting: Promise<Link> | undefined;
  private equals: NodeRoute[] = [];
  private turn = 0;
  private closed: DhtError | undefined;

  constructor(
    readonly url: URL,
    readonly directory: NodeTable,
    readonly pingMs: number,
    /** Is told of each new main link. */
    private readonly onMain: () => void,
  ) {
    this.unwatch = directory.watch(() => this.settle());
  }

  get repositoryName(): string {
    return repositoryName(this.url.pathname);
  }

  async network(signal: AbortSignal): Promise<Network> {
    return (this.directory.network = await readNetwork(this.url, this.gitDir, signal));
  }

  /** Whether `error` ended a call on a link that has been left, so that a new call would go another way. */
  hasLeft(error: unknown): boolean {
    return error instanceof DhtError && this.departures.has(error);
  }

  /** The main link, once there is one. */
  connect(): Promise<Link> {
    if (this.closed) return Promise.reject(this.closed);
    if (this.main?.ready) return Promise.resolve(this.main);
    return (this.connecting ??= this.dial().then(
      (link) => {
        this.connecting = undefined;
        this.promote(link);
        this.settle();
        return this.main ?? link;
      },
      (error: unknown) => {
        this.connecting = undefined;
        throw error;
      },
    ));
  }

  /** Downloads take turns among the equals whose sockets are open, so none waits for a handshake. */
  choose(request: wire.Request.$Properties, main: Link): Link {
    if (!request.fetch && !request.chunk) return main;
    const ready = this.equals.flatMap((node) => this.links.get(node) ?? []).filter((link) => link.ready);
    return ready.length > 0 ? ready[this.turn++ % ready.length] : main;
  }

  /** The open or opening link by `route`. */
  link(route: Route): Link {
    if (this.closed) throw this.closed;
    const existing = this.links.get(route);
    if (existing && !existing.retired) return existing;
    for (const old of this.all) if (old.closed) this.all.delete(old);
    const link = new Link(route, this);
    this.links.set(route, link);
    this.all.add(link);
    link.opened.then(
      () => {
        if (!route.down?.declared) this.directory.markUp(route);
        this.settle();
      },
      (cause: unknown) => {
        if (link.closed) return;
        const error = DhtError.from(cause);
        link.close(error);
        if (FINAL.includes(error.code) || !isNode(route)) return;
        this.forget(link);
        this.directory.markDown(route, error);
      },
    );
    return link;
  }

  /** Counts the link to the host as one to `node`, which has the same address. */
  adopt(link: Link, node: NodeRoute): void {
    if (!link.ready || this.links.get(node)?.retired === false) return;
    this.links.delete(link.route);
    this.links.set((link.route = node), link);
    node.askedAt = Date.now();
  }

  /** Opens links to the best nodes, moves to one of them once it is open, and leaves the rest. */
  settle(): void {
    const { main, links, directory } = this;
    if (this.closed || this.connecting || !main?.ready || main.redirected) return;
    this.equals = this.preference().equals;
    const dropped = isNode(main.route) && !directory.nodes.includes(main.route);
    const wanted: Route[] = this.equals.length === 0 && dropped ? [directory.seed] : this.equals;
    // One that was refused for a cause that is not its node's is left until the main link changes.
    const ready = wanted.map((route) => links.get(route) ?? this.link(route)).filter((link) => link.ready);
    if (!wanted.includes(main.route) && ready.length > 0) this.promote(ready[0]);
    for (const link of links.values())
      if (link !== this.main && !wanted.includes(link.route) && (link === main || isNode(link.route)))
        this.leave(link, new DhtError('cancelled', 'the agent has moved to a better node'));
  }

  /** Leaves the link to the host, unless it is in use. */
  releaseSeed(): void {
    const link = this.links.get(this.directory.seed);
    const needed = link === this.main || this.connecting || this.equals.length === 0;
    if (link && !needed) this.leave(link, new DhtError('cancelled', 'the host has been asked'));
  }

  hasSpare({ route }: Link): boolean {
    return isNode(route) && this.directory.usable.some((node) => node !== route);
  }

  onSilence(link: Link): void {
    const { route, heardAt } = link;
    if (!isNode(route)) return;
    void this.directory.isDead(route).then((dead) => {
      if (!dead || link.closed || link.heardAt !== heardAt) return;
      const error = new DhtError('timed-out', `${route.origin} has stopped answering`);
      this.departures.add(error);
      this.forget(link);
      link.abandon(error);
      this.directory.markDown(route, error);
    });
  }

  onFailure(link: Link, error: DhtError, declared: boolean): void {
    const { route } = link;
    if (error.code !== 'UNAVAILABLE') return this.forget(link);
    if (link.retired && declared) return void this.departures.add(error);
    // A load balancer may lead a new connection to another node. The last node is kept, since it can say what is wrong.
    const elsewhere =
      this.directory.usable.some((node) => node !== route) || !(isNode(route) || isHeld(route));
    if (link.retired || elsewhere) this.leave(link, error);
    if (declared || isNode(route)) this.directory.markDown(route, error, declared);
  }

  /** Closes all links. The next call opens new ones. */
  disconnect(reason: DhtError): void {
    for (const link of this.all) link.close(reason);
    this.all.clear();
    this.links.clear();
    this.main = undefined;
  }

  close(reason: DhtError): void {
    this.closed = reason;
    this.unwatch();
    this.disconnect(reason);
  }

  private preference(): Preference<NodeRoute> {
    return prefer(this.directory.usable, this.directory.members, this.repositoryName);
  }

  /** Tries the best nodes, then the host, then the other nodes, even those that are down or have left. */
  private async dial(): Promise<Link> {
    const { seed, nodes } = this.directory;
    const { order } = this.preference();
    const open = order.filter((node) => this.links.get(node)?.ready);
    // One that has never answered may be behind a firewall.
    const proven = order.filter(({ latencyMs }) => latencyMs !== undefined).slice(0, NODES_BEFORE_SEED);
    const routes = [...new Set([...open, ...proven, seed, ...order, ...nodes])];
    const isFinal = (error: unknown): boolean => FINAL.some((code) => hasCode(error, code));
    try {
      const attempts = routes.map((route) => async () => this.link(route).opened);
      return await firstSuccess(attempts, STAGGER_MS, isFinal);
    } catch (error) {
      if (!(error instanceof AggregateError)) throw error;
      const failure = DhtError.from(error.errors[routes.indexOf(seed)]);
      const others = nodes.some(({ origin }) => origin !== seed.origin);
      if (!others || failure.code !== 'UNAVAILABLE') throw failure;
      throw new DhtError(failure.code, `${failure.message}; no other node of the cluster serves it either`);
    }
  }

  private promote(link: Link): void {
    this.main = link;
    for (const [route, other] of this.links) if (other.retired) this.links.delete(route);
    queueMicrotask(this.onMain);
  }

  private leave(link: Link, reason: DhtError): void {
    this.departures.add(reason);
    this.forget(link);
    link.retire(reason);
  }

  private forget(link: Link): void {
    if (this.links.get(link.route) === link) this.links.delete(link.route);
    if (this.main === link) this.main = undefined;
  }
}

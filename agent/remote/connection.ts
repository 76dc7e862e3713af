import { setTimeout as sleep } from 'node:timers/promises';
import { retryAfterMs } from '../../platform/http/rate-limit.ts';
import { Backoff } from '../../shared/async/backoff.ts';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError, hasCode, hasReason } from '../../shared/errors.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { staleWarning } from '../client/api.ts';
import { storedCredentials } from '../credentials/authorization.ts';
import { boundedAnswer } from '../git/limits.ts';
import { ClusterRefs } from './cluster-refs.ts';
import { CommitFilters } from './commit-filters.ts';
import { EarlyRefs } from './early-refs.ts';
import type { NodeClient } from './node-client.ts';
import { NodeListRefresher } from './node-list-refresher.ts';
import { NodeTable } from './node-table.ts';
import { isRegionFailure, type RegionFault } from './region-choice.ts';
import { readFault } from './region-prober.ts';
import { COOLDOWN_MS, type NodeRoute, type Route } from './route.ts';
import { Router } from './router.ts';

const PING_MS = 10_000;
/** How long until a plain Git server is asked again whether it has become a cluster. */
const REDISCOVER_MS = 3600_000;
const DENIED_RETRY_MS = 60_000;
/** A subscription that lasted this long shows that the node has recovered. */
const STABLE_MS = 5000;
/** How often one operation may move to another node. If all of those fail too, the nodes are hardly the cause. */
const MAX_FAILOVERS = 3;
/** The first pause before a request is repeated that a move of the repository's home has overtaken. */
const HOME_MOVED_MS = 250;
/** This is time enough to connect to another continent, and for a replica there to ask its home. */
const HOST_CHECK_MS = 5000;

export interface KnownNode extends Omit<NodeRoute, 'down'> {
  /** Why the node is marked down. */
  down?: string;
  /** The node carries the subscription and the pushes. */
  inUse: boolean;
}

export function isCredentialFailure(error: DhtError | undefined): boolean {
  return error?.code === 'UNAUTHENTICATED' || error?.code === 'FORBIDDEN';
}

/** Hosts and firewalls also answer 403 for a while only. Unlike a wrong password, another attempt locks no account. */
function mayPass(error: DhtError | undefined): boolean {
  return hasReason(error, 'access-denied');
}

/** Whether the credentials are wrong, so that they are sent again only when someone asks. */
export function stopsRetries(error: DhtError | undefined): boolean {
  return isCredentialFailure(error) && !mayPass(error);
}

/**
 * The agent's connection to one repository of a cluster, through whichever nodes serve it best. The first call opens
 * a socket. From the first `watch` until `close` it also stays subscribed to the refs, and reconnects with back-off.
 */
export class Connection {
  /** The newest refs seen. They are current while `live`. */
  refs: ClusterRefs | undefined;
  /** The filters cover the commits that `refs` reach. */
  readonly filters = new CommitFilters();
  readonly earlyRefs = new EarlyRefs(() => this.currentRefs());
  live = false;
  /** The cluster last answered that the repository does not exist, whatever `refs` still holds. */
  repositoryMissing = false;
  /** Why the connection is not live. Absent until the first attempt has ended. */
  failure: DhtError | undefined;

  private readonly watchers = new Set<() => void>();
  private readonly router: Router;
  private readonly nodeList: NodeListRefresher;
  private readonly clients = new WeakMap<Call, NodeClient>();
  private closed = false;
  private subscribing = false;
  private compactingFilters = false;
  private wake: (() => void) | undefined;
  private readonly attemptWaiters: (() => void)[] = [];

  constructor(
    readonly url: URL,
    pingMs = PING_MS,
    private readonly table = new NodeTable(url.origin),
    credentials = storedCredentials,
  ) {
    this.router = new Router(url, table, pingMs, credentials, () => {
      this.nodeList.onNewPrimary();
      if (isRegionFailure(this.failure)) this.wake?.();
    });
    this.nodeList = new NodeListRefresher(this.router);
  }

  /** The URL without credentials, for messages and records. */
  get displayUrl(): string {
    return withoutCredentials(this.url);
  }

  /** The repository whose credential helpers are asked. */
  get gitDir(): string | undefined {
    return this.router.gitDir;
  }

  set gitDir(gitDir: string | undefined) {
    this.router.gitDir = gitDir;
  }

  /** Whether the agent knows of a node that could take over from the one in use. */
  get canFailOver(): boolean {
    return this.table.hasAlternativeTo(this.router.primary?.route);
  }

  /** The node in use, or the seed while the agent does not know which node that leads to. */
  get route(): Route | undefined {
    return this.router.primary?.route;
  }

  /** The region in use, if the cluster is known to be in a federation. */
  get region(): string | undefined {
    return this.router.regionOf(this.router.primary);
  }

  /** Resolves when the connection has moved to the best region that it knows, or has tried for some seconds. */
  settle(): Promise<void> {
    return this.router.settle();
  }

  /** Whether the region in use is not the one to which the URL leads. */
  usesOtherRegion(): boolean {
    return this.region !== undefined && this.region !== this.table.federation?.seedRegion;
  }

  /** Whether the URL's own region is out of reach, refuses the repository, or has only a stale copy. */
  hostRegionFails(): Promise<boolean> {
    const fault = abortable(this.router.withSeed(readFault), AbortSignal.timeout(HOST_CHECK_MS));
    // Git may get past whatever else stops the agent.
    return fault.then(Boolean, (error) => !(error instanceof DhtError) || error.code === 'UNAVAILABLE');
  }

  /** Measures the nodes again in the background, to find those that are out of reach. */
  remeasureNodes(): void {
    void this.table.remeasure(COOLDOWN_MS);
  }

  /** The nodes that advertise an address. A node that was delisted a short while ago counts if it is down or in use. */
  knownNodes(): KnownNode[] {
    const { primary } = this.router;
    return this.table.nodes
      .filter((node) => !node.delistedAt || node.down || node === primary?.route)
      .map((node) => ({ ...node, down: node.down?.message, inUse: node === primary?.route }));
  }

  /** Asks the node in use for the cluster's nodes, and measures the new ones. It never fails. */
  refreshNodes(): Promise<void> {
    return this.nodeList.run();
  }

  /** Calls `watcher` when a node joins, leaves, fails or recovers, until the returned function is called. */
  watchNodes(watcher: () => void): () => void {
    return this.table.watch(watcher);
  }

  /** Runs `work`, and runs it again if its node or its region fails, or the home moves, while `repeatable` returns true. */
  async withFailover<T>(
    work: () => Promise<T>,
    repeatable: (error: unknown) => boolean = () => true,
  ): Promise<T> {
    for (let failovers = 0; ; failovers++) {
      try {
        return await work();
      } catch (error) {
        if (failovers === MAX_FAILOVERS || !repeatable(error)) throw error;
        if (hasReason(error, 'home-moved')) await sleep(HOME_MOVED_MS * 2 ** failovers);
        else if (!this.router.isFailover(error) && !(await this.leaveFailingRegion(error))) throw error;
      }
    }
  }

  /** Starts a call, connecting first if need be. `signal` cancels the call, and must not be a long-lived one. */
  async open(request: wire.Request.$Properties, signal?: AbortSignal): Promise<Call> {
    const start = (client: NodeClient): Call => {
      signal?.throwIfAborted();
      const call = client.open(request);
      this.clients.set(call, client);
      signal?.addEventListener('abort', () => call.cancel());
      return call;
    };
    let primary = await abortable(this.router.connect(), signal);
    // The region that creates a repository becomes its home. As for stock git, that is the URL's, unless it is down.
    const mayCreate = request.create ?? request.mirror?.upstream ?? (request.push && this.repositoryMissing);
    if (mayCreate && this.usesOtherRegion()) {
      const call = await abortable(this.router.withSeed(start), signal).catch(() => undefined);
      if (call) return call;
    }
    while (!primary.ready) primary = await abortable(this.router.connect(), signal);
    return start(this.router.pick(request, primary));
  }

  /** Asks the cluster for its current refs, which takes one round trip. They are stale only if all regions' are. */
  async currentRefs(signal?: AbortSignal): Promise<ClusterRefs> {
    for (let moves = 0; ; moves++) {
      const { refs, client } = await this.withFailover(() => this.readRefs(signal)).catch(
        (error: unknown) => {
          if (hasCode(error, 'NOT_FOUND')) this.repositoryMissing = true;
          throw error;
        },
      );
      this.repositoryMissing = false;
      if (!staleWarning(refs.problems)) this.router.onCurrentRefs(client);
      else if (moves < MAX_FAILOVERS && (await abortable(this.leaveRegion(client, 'stale'), signal)))
        continue;
      this.remember(refs);
      void this.compactFilters();
      this.wake?.();
      return refs;
    }
  }

  /** Calls `watcher` when the refs or the state change, until the returned function is called. */
  watch(watcher: () => void): () => void {
    this.watchers.add(watcher);
    if (!this.subscribing) void this.keepSubscribed();
    return () => this.watchers.delete(watcher);
  }

  /** Closes the sockets, which hold the credentials. A watched connection then tries once with Git's current ones. */
  forgetCredentials(): void {
    if (this.live) this.attemptWaiters.push(() => this.wake?.());
    this.router.disconnect(new DhtError('signed-out', 'you have signed out'));
  }

  /** Makes a watched connection that is not live try again at once, and resolves when that attempt has ended. */
  retry(): Promise<void> {
    if (this.live || !this.subscribing) return Promise.resolve();
    this.wake?.();
    return new Promise((resolve) => this.attemptWaiters.push(resolve));
  }

  close(): void {
    this.closed = true;
    this.earlyRefs.cancel();
    this.nodeList.close();
    this.router.close(new DhtError('cancelled', 'the connection was closed'));
    this.wake?.();
  }

  async connect(): Promise<void> {
    await this.router.connect();
  }

  private async readRefs(signal?: AbortSignal): Promise<{ refs: ClusterRefs; client: NodeClient }> {
    const base = this.refs;
    const call = await this.open({ refs: { since: base?.cursor, filters: true } }, signal);
    let current: ClusterRefs | undefined;
    for await (const refs of ClusterRefs.read(call, base, this.filters)) {
      if (current) throw new DhtError('malformed-answer', 'the node answered one request for refs twice');
      current = refs;
    }
    if (!current) throw new DhtError('malformed-answer', 'the node ended its answer before the refs');
    return { refs: current, client: this.clients.get(call)! };
  }

  /** A cluster that was restored from a backup goes back to an older version, which only `mayRewind` accepts. */
  private remember(refs: ClusterRefs, mayRewind = false): void {
    const known = this.refs;
    const isOlder = known && refs.isOlderThan(known);
    // A stale replica must not take back pushes that the agent has seen elsewhere.
    if (known && staleWarning(refs.problems) && (isOlder || refs.cursor.epoch !== known.cursor.epoch))
      this.refs = known.withProblems(refs.problems);
    else if (!isOlder || mayRewind) this.refs = refs;
  }

  /** Moves to another region if `error` is a failure of the one in use, and returns whether it has. */
  private async leaveFailingRegion(error: unknown): Promise<boolean> {
    const client = this.router.clientOfRegionFailure(error);
    return client !== undefined && this.leaveRegion(client, 'failing');
  }

  private async leaveRegion(client: NodeClient, fault: RegionFault): Promise<boolean> {
    // A first connection may not have learned of the other regions yet.
    if (!this.table.federation) await this.nodeList.run();
    return this.router.leaveRegion(client, fault);
  }

  /** Replaces the filters of many pushes with those of the node's few packs, without listing the refs again. */
  private async compactFilters(): Promise<void> {
    if (this.compactingFilters || !this.filters.needsCompaction) return;
    this.compactingFilters = true;
    try {
      const call = await this.open({ refs: { prefixes: [Buffer.from('HEAD')], filters: true } });
      for await (const { reply } of boundedAnswer(call))
        if (reply?.refs && !reply.refs.more) this.filters.apply(reply.refs);
    } catch {
      // The old filters still work, and the next change tries again.
    } finally {
      this.compactingFilters = false;
    }
  }

  private async keepSubscribed(): Promise<void> {
    this.subscribing = true;
    const backoff = new Backoff(250, 15_000);
    let failovers = 0;
    while (!this.closed) {
      const started = Date.now();
      const failure = await this.subscribe().catch((error: unknown) => DhtError.from(error));
      if (this.live && Date.now() - started > STABLE_MS) {
        backoff.reset();
        failovers = 0;
      }
      if (this.router.isFailover(failure) && failure.code === 'CANCELLED') continue;
      const changesNode =
        this.router.isFailover(failure) && this.table.usable.length > 0 && failovers++ < MAX_FAILOVERS;
      if (changesNode || isRegionFailure(failure)) {
        // Nothing has gone wrong for the user unless the other nodes or regions fail too.
        this.live = false;
        for (const watcher of [...this.watchers]) watcher();
        if (changesNode || (await this.leaveFailingRegion(failure))) continue;
      }
      failovers = 0;
      // A socket keeps the credentials that it was opened with, so new ones need a new socket.
      if (isCredentialFailure(failure)) this.router.disconnect(failure);
      const pause = this.waitBeforeRetry(failure, backoff);
      this.setFailure(failure);
      await pause;
    }
    this.subscribing = false;
    this.setFailure(this.failure);
  }

  /** Subscribes to the refs, and applies each change until the subscription fails. */
  private async subscribe(): Promise<never> {
    const base = this.refs;
    const call = await this.open({ subscribe: { since: base?.cursor, filters: true } });
    const client = this.clients.get(call)!;
    for await (const refs of ClusterRefs.read(call, base, this.filters)) {
      this.remember(refs, this.refs === base);
      if (staleWarning(refs.problems)) void this.leaveRegion(client, 'stale');
      else this.router.onCurrentRefs(client);
      this.setFailure(undefined);
      void this.compactFilters();
    }
    throw new DhtError('unreachable', 'the node ended the subscription');
  }

  /** Waits for the next attempt. Wrong credentials are tried again only when someone asks. */
  private waitBeforeRetry(failure: DhtError, backoff: Backoff): Promise<void> {
    if (this.closed) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.wake = undefined;
        resolve();
      };
      let delay = Math.max(backoff.next(), retryAfterMs(failure));
      if (failure.code === 'UNSUPPORTED') delay = REDISCOVER_MS;
      if (mayPass(failure)) delay = DENIED_RETRY_MS;
      const timer = stopsRetries(failure) ? undefined : setTimeout(wake, delay);
      this.wake = wake;
    });
  }

  private setFailure(failure: DhtError | undefined): void {
    this.live = !failure;
    if (!failure || failure.code === 'NOT_FOUND') this.repositoryMissing = Boolean(failure);
    this.failure = failure;
    for (const watcher of [...this.watchers]) watcher();
    for (const resolve of this.attemptWaiters.splice(0)) resolve();
  }
}

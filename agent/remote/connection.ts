import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { abortable } from '../../shared/async/signals.ts';
import { Backoff } from '../../shared/async/backoff.ts';
import { ClusterRefs } from './cluster-refs.ts';
import { CommitFilters } from './commit-filters.ts';
import { NodeTable } from './node-table.ts';
import { boundedAnswer } from '../git/limits.ts';
import { Router } from './router.ts';
import { NodeListRefresher } from './node-list-refresher.ts';

const PING_MS = 10_000;
/** How long until a plain Git server is asked again whether it has become a cluster. */
const REDISCOVER_MS = 3600_000;
/** A subscription that lasted this long shows that the node has recovered. */
const STEADY_MS = 5000;
/** How often one piece of work moves to another node. If all of those fail too, the cause is hardly theirs. */
const MAX_FAILOVERS = 3;

export interface KnownNode {
  locator: string;
  name: string;
  region: string;
  origin: string;
  latencyMs?: number;
  /** Why it is marked down. */
  down?: string;
  /** It carries the subscription and the pushes. */
  inUse: boolean;
}

export function isCredentialFailure(error: DhtError | undefined): boolean {
  return error?.code === 'UNAUTHENTICATED' || error?.code === 'FORBIDDEN';
}

/** The way to one repository of a cluster. It connects when asked, and stays subscribed once it is watched. */
export class Connection {
  /** The newest refs seen. They are current while `live`. */
  refs: ClusterRefs | undefined;
  /** They cover the commits of `refs`. */
  readonly filters = new CommitFilters();
  live = false;
  /** The cluster's last word was that it has no such repository, whatever `refs` says. */
  missing = false;
  /** Why it is not live. Absent until the first attempt has ended. */
  failure: DhtError | undefined;

  private readonly watchers = new Set<() => void>();
  private readonly router: Router;
  private readonly survey: NodeListRefresher;
  private closed = false;
  private following = false;
  private renewing = false;
  private wake: (() => void) | undefined;
  private readonly settled: (() => void)[] = [];

  constructor(
    readonly url: URL,
    pingMs = PING_MS,
    private readonly directory = new NodeTable(url.origin),
  ) {
    this.router = new Router(url, directory, pingMs, () => this.survey.onNewLink());
    this.survey = new NodeListRefresher(this.router);
  }

  /** The repository whose credential helpers are asked. */
  get gitDir(): string | undefined {
    return this.router.gitDir;
  }

  set gitDir(gitDir: string | undefined) {
    this.router.gitDir = gitDir;
  }

  /** Whether the agent knows of a node that could take over from the one in use. */
  get hasSpare(): boolean {
    return this.directory.usable.some((node) => node !== this.router.main?.route);
  }

  /** The nodes that advertise an address, and those that are down and have left the cluster a short while ago. */
  knownNodes(): KnownNode[] {
    const { main } = this.router;
    return this.directory.nodes
      .filter((node) => !node.leftAt || node.down || node === main?.route)
      .map((node) => {
        const { locator, name, region, origin, latencyMs, down } = node;
        const inUse = node === main?.route;
        return { locator, name, region, origin, latencyMs, down: down?.reason, inUse };
      });
  }

  /** Asks the node in use for the cluster's nodes, and measures the new ones. It never fails. */
  refreshNodes(): Promise<void> {
    return this.survey.run();
  }

  /** Calls `watcher` when a node comes, goes, fails or recovers. Returns a function that ends this. */
  watchNodes(watcher: () => void): () => void {
    return this.directory.watch(watcher);
  }

  /** Runs `work`, which must be safe to repeat, and again whenever the node that serves it fails. */
  async withFailover<T>(work: () => Promise<T>, repeatable = (): boolean => true): Promise<T> {
    for (let failovers = 0; ; failovers++) {
      try {
        return await work();
      } catch (error) {
        if (failovers === MAX_FAILOVERS || !this.router.hasLeft(error) || !repeatable()) throw error;
      }
    }
  }

  /** Starts a call, connecting first if need be. `signal` cancels it, and should not far outlive it. */
  async open(request: wire.Request.$Properties, signal?: AbortSignal): Promise<Call> {
    let main = await abortable(this.router.connect(), signal);
    while (!main.ready) main = await abortable(this.router.connect(), signal);
    signal?.throwIfAborted();
    const call = this.router.choose(request, main).open(request);
    signal?.addEventListener('abort', () => call.cancel());
    return call;
  }

  /** The refs as of now, for one round trip. */
  async currentRefs(signal?: AbortSignal): Promise<ClusterRefs> {
    const base = this.refs;
    let current: ClusterRefs | undefined;
    try {
      await this.withFailover(async () => {
        const call = await this.open({ refs: { since: base?.cursor, filters: true } }, signal);
        current = undefined;
        for await (const refs of ClusterRefs.read(call, base, this.filters)) {
          if (current) throw new DhtError('malformed-answer', 'the node answered one request for refs twice');
          current = refs;
        }
      });
    } catch (error) {
      if (hasCode(error, 'NOT_FOUND')) this.missing = true;
      throw error;
    }
    this.missing = false;
    if (!current) throw new DhtError('malformed-answer', 'the node ended its answer before the refs');
    this.remember(current);
    void this.renewFilters();
    this.wake?.();
    return current;
  }

  /** Calls `watcher` when the refs or the state change. Returns a function that ends this. */
  watch(watcher: () => void): () => void {
    this.watchers.add(watcher);
    if (!this.following) void this.follow();
    return () => this.watchers.delete(watcher);
  }

  /** Closes the socket, which holds the credentials. A watched connection then tries once with what Git has now. */
  forgetCredentials(): void {
    if (this.live) this.settled.push(() => this.wake?.());
    this.router.disconnect(new DhtError('signed-out', 'you have signed out'));
  }

  /** Has a watched connection that is not live try again at once, and resolves when that attempt has ended. */
  retry(): Promise<void> {
    if (this.live || !this.following) return Promise.resolve();
    this.wake?.();
    return new Promise((resolve) => this.settled.push(resolve));
  }

  close(): void {
    this.closed = true;
    this.survey.close();
    this.router.close(new DhtError('cancelled', 'the connection was closed'));
    this.wake?.();
  }

  /** Resolves when the socket is open. */
  async connect(): Promise<void> {
    await this.router.connect();
  }

  private remember(refs: ClusterRefs): void {
    if (!this.refs || !refs.isOlderThan(this.refs)) this.refs = refs;
  }

  /** Swaps the filters of many pushes for those of the node's few packs, without listing the refs again. */
  private async renewFilters(): Promise<void> {
    if (this.renewing || !this.filters.crowded) return;
    this.renewing = true;
    try {
      const call = await this.open({ refs: { prefixes: [Buffer.from('HEAD')], filters: true } });
      for await (const { reply } of boundedAnswer(call))
        if (reply?.refs && !reply.refs.more) this.filters.apply(reply.refs);
    } catch {
      // The old ones still serve, and the next change tries again.
    } finally {
      this.renewing = false;
    }
  }

  private async follow(): Promise<void> {
    this.following = true;
    const backoff = new Backoff(250, 15_000);
    let failovers = 0;
    while (!this.closed) {
      const started = Date.now();
      const failure = await this.subscribe().catch((error: unknown) => DhtError.from(error));
      if (this.live && Date.now() - started > STEADY_MS) {
        backoff.reset();
        failovers = 0;
      }
      if (this.router.hasLeft(failure) && failure.code === 'CANCELLED') continue;
      if (this.router.hasLeft(failure) && this.directory.usable.length > 0 && failovers++ < MAX_FAILOVERS) {
        // Nothing has gone wrong for the user unless the other nodes fail too.
        this.live = false;
        for (const watcher of [...this.watchers]) watcher();
        continue;
      }
      failovers = 0;
      // A socket keeps the credentials that it was opened with, so new ones need a new socket.
      if (isCredentialFailure(failure)) this.router.disconnect(failure);
      const pause = this.pause(failure, backoff);
      this.report(failure);
      await pause;
    }
    this.following = false;
    this.report(this.failure);
  }

  /** Follows the refs until that fails. */
  private async subscribe(): Promise<never> {
    const base = this.refs;
    const call = await this.open({ subscribe: { since: base?.cursor, filters: true } });
    for await (const refs of ClusterRefs.read(call, base, this.filters)) {
      // A cluster that was restored from a backup goes back to an older version.
      if (this.refs === base) this.refs = refs;
      else this.remember(refs);
      this.report(undefined);
      void this.renewFilters();
    }
    throw new DhtError('unreachable', 'the node ended the subscription');
  }

  /** Waits for the next attempt. Refused credentials are tried again only when someone asks. */
  private pause(failure: DhtError, backoff: Backoff): Promise<void> {
    if (this.closed) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.wake = undefined;
        resolve();
      };
      const delay = failure.code === 'UNSUPPORTED' ? REDISCOVER_MS : backoff.next();
      const timer = isCredentialFailure(failure) ? undefined : setTimeout(wake, delay);
      this.wake = wake;
    });
  }

  private report(failure: DhtError | undefined): void {
    this.live = !failure;
    if (!failure || failure.code === 'NOT_FOUND') this.missing = Boolean(failure);
    this.failure = failure;
    for (const watcher of [...this.watchers]) watcher();
    for (const resolve of this.settled.splice(0)) resolve();
  }
}

import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Call } from '../../shared/wire/call.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { Multiplexer } from '../../shared/wire/multiplexer.ts';
import { abortable } from './abortable.ts';
import { Backoff } from './backoff.ts';
import { ClusterRefs } from './cluster-refs.ts';
import { CommitFilters } from './commit-filters.ts';
import { discover } from './discovery.ts';
import { openSocket } from './node-socket.ts';

const PING_MS = 10_000;
/** How long until a plain Git server is asked again whether it has become a cluster. */
const REDISCOVER_MS = 3600_000;
/** A subscription that lasted this long shows that the node has recovered. */
const STEADY_MS = 5000;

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
  /** The repository whose credential helpers are asked. */
  gitDir: string | undefined;

  private readonly watchers = new Set<() => void>();
  private socket: { calls: Promise<Multiplexer>; aborter: AbortController } | undefined;
  private closed = false;
  private following = false;
  private renewing = false;
  private wake: (() => void) | undefined;
  private readonly settled: (() => void)[] = [];

  constructor(
    readonly url: URL,
    private readonly pingMs = PING_MS,
  ) {}

  /** Starts a call, connecting first if need be. `signal` cancels it, and should not far outlive it. */
  async open(request: wire.Request.$Properties, signal?: AbortSignal): Promise<Call> {
    const calls = await abortable(this.connect(), signal);
    signal?.throwIfAborted();
    const call = calls.open(request);
    signal?.addEventListener('abort', () => call.cancel());
    return call;
  }

  /** The refs as of now, for one round trip. */
  async currentRefs(signal?: AbortSignal): Promise<ClusterRefs> {
    const base = this.refs;
    let current: ClusterRefs | undefined;
    try {
      const call = await this.open({ refs: { since: base?.cursor, filters: true } }, signal);
      for await (const refs of ClusterRefs.read(call, base, this.filters)) current = refs;
    } catch (error) {
      if (hasCode(error, 'NOT_FOUND')) this.missing = true;
      throw error;
    }
    this.missing = false;
    if (!current) throw new DhtError('CORRUPT', 'the node ended its answer before the refs');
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
    this.disconnect(new DhtError('UNAUTHENTICATED', 'you have signed out'));
  }

  /** Has a watched connection that is not live try again at once, and resolves when that attempt has ended. */
  retry(): Promise<void> {
    if (this.live || !this.following) return Promise.resolve();
    this.wake?.();
    return new Promise((resolve) => this.settled.push(resolve));
  }

  close(): void {
    this.closed = true;
    this.disconnect(closed());
    this.wake?.();
  }

  /** Resolves when the socket is open. */
  connect(): Promise<Multiplexer> {
    if (this.closed) return Promise.reject(closed());
    if (this.socket) return this.socket.calls;
    const aborter = new AbortController();
    const { signal } = aborter;
    const forget = (): void => {
      if (this.socket?.aborter === aborter) this.socket = undefined;
    };
    const calls = discover(this.url, this.gitDir, signal).then((endpoint) =>
      openSocket(endpoint, { pingMs: this.pingMs, signal, onClose: forget }),
    );
    calls.catch(forget);
    this.socket = { calls, aborter };
    return calls;
  }

  private disconnect(reason: DhtError): void {
    this.socket?.aborter.abort(reason);
    this.socket = undefined;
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
      for await (const { reply } of call) if (reply?.refs && !reply.refs.more) this.filters.apply(reply.refs);
    } catch {
      // The old ones still serve, and the next change tries again.
    } finally {
      this.renewing = false;
    }
  }

  private async follow(): Promise<void> {
    this.following = true;
    const backoff = new Backoff(250, 15_000);
    while (!this.closed) {
      const started = Date.now();
      const failure = await this.subscribe().catch((error: unknown) => DhtError.from(error));
      if (this.live && Date.now() - started > STEADY_MS) backoff.reset();
      // A socket keeps the credentials that it was opened with, so new ones need a new socket.
      if (isCredentialFailure(failure)) this.disconnect(failure);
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
    throw new DhtError('UNAVAILABLE', 'the node ended the subscription');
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

function closed(): DhtError {
  return new DhtError('CANCELLED', 'the connection was closed');
}

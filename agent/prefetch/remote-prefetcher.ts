import { DhtError, hasCode, hasReason, type ErrorCode } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { connectionUrl, sshClusterUrl } from '../../shared/protocol/git-url.ts';
import type { PrefetchResult, RemoteStatus } from '../client/api.ts';
import { skipsHelpers } from '../credentials/unattended.ts';
import type { Quarantine } from '../git/quarantine.ts';
import { canPoll, type Remote } from '../git/remotes.ts';
import { stopsRetries, type Connection } from '../remote/connection.ts';
import { isCluster } from '../remote/discovery.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import { isClusterOverSsh } from '../remote/ssh.ts';
import { MirrorWatcher } from './mirror-watcher.ts';
import { listRemote, RATE_LIMITS } from './poller/plain-remote.ts';
import { Poller } from './poller/poller.ts';
import type { Destination, PrefetchSettings, RunOptions } from './prefetch.ts';
import { whyNoRefs } from './stray-refs.ts';
import { Subscriber, type SubscriberListener } from './subscriber.ts';
import { withWarnings, type RemoteWatcher } from './watcher.ts';

/** How long until a plain server is asked again whether it has become a cluster. */
const REDISCOVER_MS = 86_400_000;
/** How long until a cluster that is polled is tried with a connection again. */
const RECONNECT_MS = 600_000;
/** The failures of a connection that git may not have, since it knows other settings and ways to authenticate. */
const WORTH_TRYING_GIT: ErrorCode[] = ['UNAVAILABLE', 'UNAUTHENTICATED', 'FORBIDDEN', 'NOT_FOUND'];

/**
 * What the agent knows about the kind of a remote. The two plain states use a `Poller`, and the others a
 * `Subscriber`. The journal keeps `cluster` and `plain` across restarts.
 *
 *     From             To               When
 *     assumed-cluster  cluster          the subscription goes live
 *     assumed-cluster  plain            the server says that it is no cluster, or git reaches it and the agent cannot
 *     assumed-cluster  assumed-plain    the server answers "not found" without opening a socket
 *     cluster          plain            the server says that it is no cluster
 *     cluster          assumed-plain    SSH fails to sign in, for which the poller knows the remedies
 *     assumed-plain    plain            a poll has succeeded, and the server then does not say that it is a cluster
 *     assumed-plain    assumed-cluster  the server says that it is a cluster, which it is asked after each poll
 *     plain            assumed-cluster  the same, but it is asked once a day, or every ten minutes after an `obstacle`
 *
 * An SSH remote starts as `assumed-plain`, since most are on other hosts. `never-polled` is final.
 * It is for a remote that has a mirror, or that git cannot poll.
 */
type State = 'never-polled' | 'assumed-cluster' | 'cluster' | 'assumed-plain' | 'plain';

const isPolled = (state: State): boolean => state === 'assumed-plain' || state === 'plain';

/** Finds out whether a remote is a cluster or a plain Git server, and passes each call to the watcher for that kind. */
export class RemotePrefetcher implements RemoteWatcher {
  private state: State;
  private watcher: RemoteWatcher;
  private readonly closing = new AbortController();
  private previousClosed: Promise<void> | void = undefined;
  /** The running check of the remote's kind, which may change the state. */
  private probe: Promise<void> | undefined;
  /** Git is tried once for each kind of connection failure, and again when the user asks. */
  private gitTriedAfter: ErrorCode | undefined;
  private probedContact: Poller['contact'];
  private rediscoverAt = Date.now() + REDISCOVER_MS;
  /** Why the agent has no connection, if the remote is polled although it is a cluster. */
  private obstacle: DhtError | undefined;

  constructor(
    readonly remote: Remote,
    private settings: PrefetchSettings,
    private readonly destination: Destination,
    private readonly pool: ConnectionPool,
    private readonly listener: Omit<SubscriberListener, 'onConnection'>,
  ) {
    this.state = this.initialState();
    this.watcher = this.createWatcher();
    if (this.state === 'assumed-plain' && !settings.paused) this.probeForCluster();
  }

  /** Set while the remote is polled. Its health, packs and history then come from the agent, not from a node. */
  get poller(): Poller | undefined {
    return this.watcher instanceof Poller ? this.watcher : undefined;
  }

  /** The poller of the remote, or of the host that stands in for its mirror. */
  get anyPoller(): Poller | undefined {
    return this.watcher instanceof MirrorWatcher ? this.watcher.fallback : this.poller;
  }

  /** The remote as it is being reached, so without its mirror while the host stands in. Absent after a failed prefetch. */
  get workingSource(): Remote | undefined {
    const { outcome } = (this.anyPoller ?? this.watcher).status();
    return outcome === 'succeeded' ? (this.anyPoller?.remote ?? this.remote) : undefined;
  }

  configure(settings: PrefetchSettings): void {
    this.settings = settings;
    this.watcher.configure(settings);
  }

  /** Starts a poll or a probe, if one is due. */
  tick(): void {
    const { poller, watcher } = this;
    if (watcher instanceof MirrorWatcher) watcher.tick();
    if (!poller || this.probe) return;
    poller.tick();
    // The server may be a cluster that was down, or lacked the repository, before the last poll.
    const unconfirmed =
      this.state === 'assumed-plain' && poller.contact !== this.probedContact && !this.settings.paused;
    if (unconfirmed || (Date.now() >= this.rediscoverAt && !poller.suspended)) this.probeForCluster();
  }

  async reconnect(): Promise<void> {
    if (this.obstacle && !this.probe) this.probeForCluster();
    await this.probe;
    const { watcher } = this;
    this.gitTriedAfter = undefined;
    await watcher.reconnect();
    await this.probe;
    if (this.watcher !== watcher) await this.watcher.reconnect();
  }

  async prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    await this.probe;
    const { watcher } = this;
    this.gitTriedAfter = undefined;
    try {
      return await watcher.prefetchNow(options);
    } catch (error) {
      options.signal.throwIfAborted();
      // While the repository is paused, there is no subscription to find this out.
      if (this.state === 'assumed-cluster' && hasCode(error, 'UNSUPPORTED'))
        this.enterPlainAfter(DhtError.from(error));
      await this.probe;
      if (this.watcher === watcher) throw error;
      return this.watcher.prefetchNow(options);
    }
  }

  downloadBlobs(ids: ObjectId[], quarantine: Quarantine, signal: AbortSignal): Promise<void> {
    return this.watcher.downloadBlobs(ids, quarantine, signal);
  }

  status(): RemoteStatus {
    const noRefs = whyNoRefs(this.settings.config);
    return withWarnings(this.watcher.status(), [
      ...(this.obstacle ? [{ kind: 'polled-cluster', message: this.obstacle.message }] : []),
      ...(noRefs ? [{ kind: 'no-refs', message: noRefs }] : []),
    ]);
  }

  async close(): Promise<void> {
    this.closing.abort();
    await Promise.all([this.watcher.close(), this.probe, this.previousClosed]);
  }

  private initialState(): State {
    const { remote, settings } = this;
    if (remote.via || !canPoll(remote, settings.config)) return 'never-polled';
    if (!connectionUrl(remote.url)) return 'plain';
    // If the agent cannot sign in, a connection's refusal would not tell which kind of server this is.
    const assumed =
      sshClusterUrl(remote.url) || skipsHelpers(settings.config) ? 'assumed-plain' : 'assumed-cluster';
    return this.destination.journal.kind(remote) ?? assumed;
  }

  private createWatcher(): RemoteWatcher {
    const { remote, settings, destination, pool, listener } = this;
    if (isPolled(this.state)) return new Poller(remote, settings, destination, listener);
    if (remote.via && canPoll(remote, settings.config))
      return new MirrorWatcher(remote, settings, destination, pool, listener);
    const onConnection = (connection: Connection): void => this.onConnection(connection);
    return new Subscriber(remote, settings, destination, pool, { ...listener, onConnection });
  }

  /** Records the new state, and replaces the watcher if that state needs the other kind. */
  private enter(state: State, obstacle?: DhtError): void {
    if (this.closing.signal.aborted) return;
    const before = this.state;
    this.state = state;
    this.obstacle = obstacle;
    if (obstacle) this.rediscoverAt = Date.now() + RECONNECT_MS;
    const confirmed = state === 'cluster' || (state === 'plain' && !obstacle) ? state : undefined;
    this.destination.journal.recordKind(this.remote, confirmed);
    if (isPolled(state) === isPolled(before)) return;
    this.previousClosed = this.watcher.close();
    this.gitTriedAfter = undefined;
    this.watcher = this.createWatcher();
    this.watcher.configure(this.settings);
    this.listener.onStatusChange();
  }

  private enterPlainAfter(failure: DhtError): void {
    this.enter('plain', hasReason(failure, 'websocket-blocked') ? failure : undefined);
  }

  private onConnection(connection: Connection): void {
    const { live, failure } = connection;
    if (this.state === 'never-polled') return;
    if (live) return this.enter('cluster');
    if (failure?.code === 'UNSUPPORTED') return this.enterPlainAfter(failure);
    if (connection.url.protocol === 'ssh:' && stopsRetries(failure))
      return this.state === 'cluster' ? this.enter('assumed-plain') : this.enter('plain', failure);
    if (hasReason(failure, 'rate-limited')) return;
    if (this.state !== 'assumed-cluster' || !failure || !WORTH_TRYING_GIT.includes(failure.code)) return;
    if (this.probe || this.gitTriedAfter === failure.code) return;
    this.gitTriedAfter = failure.code;
    this.startProbe(failure.code === 'NOT_FOUND' ? this.probeSocket(connection) : this.probeGit(connection));
  }

  /** A cluster opens its socket even for a repository that it lacks. */
  private probeSocket(connection: Connection): Promise<void> {
    return connection.connect().catch((error: unknown) => {
      if (hasCode(error, 'NOT_FOUND') && this.state === 'assumed-cluster') this.enter('assumed-plain');
    });
  }

  private async probeGit(connection: Connection): Promise<void> {
    const { remote, settings, destination, closing } = this;
    await listRemote({ repository: destination.repository, config: settings.config, remote }, closing.signal);
    // The server may be a cluster that has just come up. The first retry may join an attempt from before that.
    await connection.retry();
    await connection.retry();
    const { live, failure, url } = connection;
    if (!live) this.enter('plain', (await this.isCluster(url)) ? failure : undefined);
  }

  private probeForCluster(): void {
    if (RATE_LIMITS.remainingMs(this.remote.url) > 0) return;
    this.rediscoverAt = Date.now() + (this.obstacle ? RECONNECT_MS : REDISCOVER_MS);
    const contact = (this.probedContact = this.poller?.contact);
    const url = connectionUrl(this.remote.url);
    // A host may block an address after a few failures to sign in over SSH, so a failed poll is not repeated.
    if (!url || (url.protocol === 'ssh:' && contact?.failure)) return;
    this.startProbe(
      this.isCluster(url).then((found) => {
        if (found) this.enter('assumed-cluster');
        else if (contact && !contact.failure) this.enter('plain', this.obstacle);
      }),
    );
  }

  private isCluster(url: URL): Promise<boolean> {
    const ask = url.protocol === 'ssh:' ? isClusterOverSsh : isCluster;
    return ask(url, this.closing.signal, this.destination.repository.gitDir);
  }

  /** A probe that fails leaves the state as it is. */
  private startProbe(probe: Promise<void>): void {
    this.probe = probe.catch(() => {}).finally(() => (this.probe = undefined));
  }
}

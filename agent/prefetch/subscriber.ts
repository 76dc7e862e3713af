import { Backoff } from '../../shared/async/backoff.ts';
import { abortable, LinkedController } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { connectionUrl, parseGitUrl } from '../../shared/protocol/git-url.ts';
import { staleWarning, type PrefetchResult, type RemoteStatus } from '../client/api.ts';
import { watchFetches } from '../git/fetch-watch.ts';
import type { Quarantine } from '../git/quarantine.ts';
import { sourceUrl, type Remote } from '../git/remotes.ts';
import type { Connection } from '../remote/connection.ts';
import type { ConnectionPool, Lease } from '../remote/pool.ts';
import { download, downloadBlobs } from '../transfer/negotiation/fetch.ts';
import { PartialPlans } from './partial-plan.ts';
import { prefetch, type Destination, type PrefetchSettings, type RunOptions } from './prefetch.ts';
import { Attempts, PAUSED_BY_USER, remoteChanged, stateAfter, withWarnings } from './watcher.ts';
import type { RemoteWatcher, WatcherListener, WatcherState } from './watcher.ts';

export interface SubscriberListener extends WatcherListener {
  /** Is told of each change of the connection before the subscriber acts on it, and may close the subscriber. */
  onConnection(connection: Connection): void;
  /** Is awaited before each prefetch that nobody asked for, and may configure or close the subscriber. */
  beforePrefetch(): Promise<void>;
  /** While this returns true, something else prefetches the remote, and the subscriber only watches. */
  isRelieved?(): boolean;
}

/**
 * Watches a remote on a cluster by subscribing to its refs, and prefetches after each push. It holds a connection
 * unless the repository is paused. The connection reconnects by itself, and the subscriber retries a failed prefetch.
 * It reports as `ignored` a remote that it cannot connect to.
 */
export class Subscriber implements RemoteWatcher {
  private readonly url: URL | undefined;
  private readonly attempts: Attempts;
  private readonly backoff = new Backoff(1000, 300_000);
  private readonly runs = new Set<AbortController>();
  private readonly partialPlans = new PartialPlans();
  private lease: Lease | undefined;
  private unwatch: (() => void) | undefined;
  private unwatchFetches: (() => void) | undefined;
  private retryTimer: NodeJS.Timeout | undefined;
  private queued = false;
  private closed = false;

  constructor(
    private readonly remote: Remote,
    private settings: PrefetchSettings,
    private readonly destination: Destination,
    private readonly pool: ConnectionPool,
    private readonly listener: SubscriberListener,
  ) {
    this.url = remote.skipFetchAll ? undefined : connectionUrl(sourceUrl(remote));
    this.attempts = new Attempts(remote, destination.journal, listener);
  }

  configure(settings: PrefetchSettings): void {
    this.settings = settings;
    if (settings.paused) return this.disconnect();
    if (this.url && !this.lease) {
      this.lease = this.pool.acquire(this.url, this.destination.repository.gitDir);
      const { connection } = this.lease;
      this.unwatch = connection.watch(() => this.onChange(connection));
      if (!this.remote.via && parseGitUrl(this.remote.url).helper === 'dht')
        this.unwatchFetches = watchFetches(this.destination.repository.gitDir, () => {
          if (connection.live) connection.earlyRefs.expectHelper();
        });
    }
    if (this.lease) this.onChange(this.lease.connection);
  }

  async reconnect(): Promise<void> {
    if (!this.lease) return;
    this.lease.connection.gitDir = this.destination.repository.gitDir;
    await this.lease.connection.retry();
  }

  async prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    const { repository, exclusively } = this.destination;
    const { signal } = options;
    if (!this.url) throw new DhtError('not-a-cluster', this.state().message!, { remote: this.remote.name });
    return this.pool.use(this.url, repository.gitDir, async (connection) => {
      await abortable(connection.retry(), signal);
      if (connection.failure) throw connection.failure;
      await connection.currentRefs(signal);
      const run = exclusively(() => this.run(connection, options));
      return abortable(run, signal);
    });
  }

  async downloadBlobs(ids: ObjectId[], quarantine: Quarantine, signal: AbortSignal): Promise<void> {
    if (!this.lease) throw remoteChanged(this.remote);
    const { repository } = this.destination;
    const { connection } = this.lease;
    await downloadBlobs(ids, quarantine, { repository, config: this.settings.config, connection, signal });
  }

  status(): RemoteStatus {
    const warnings = this.lease?.connection.live ? this.lease.connection.refs?.problems : undefined;
    return withWarnings({ ...this.attempts.status(), ...this.state() }, warnings ?? []);
  }

  close(): void {
    this.closed = true;
    this.disconnect();
  }

  private state(): WatcherState {
    if (this.remote.skipFetchAll) return { state: 'ignored', message: 'it has skipFetchAll set' };
    if (!this.url)
      return { state: 'ignored', message: 'it needs a remote helper, which the agent does not run' };
    if (!this.lease) return PAUSED_BY_USER;
    const { live, failure } = this.lease.connection;
    if (live && this.retryTimer && this.attempts.outcome === 'failed') {
      const { message, reason, data } = this.attempts.lastFailure!;
      return { state: 'error', message, reason, data };
    }
    if (!failure) return { state: live ? 'live' : 'connecting' };
    return failure.code === 'UNSUPPORTED'
      ? { ...stateAfter(failure), state: 'ignored' }
      : stateAfter(failure);
  }

  private disconnect(): void {
    for (const run of this.runs) run.abort(new DhtError('cancelled', 'the prefetch was stopped'));
    this.cancelRetry();
    this.unwatch?.();
    this.unwatchFetches?.();
    this.lease?.release();
    this.lease = undefined;
  }

  private onChange(connection: Connection): void {
    this.listener.onConnection(connection);
    if (this.closed) return;
    // Until the subscription is of use again, something else may move the refs.
    if (connection.failure || this.listener.isRelieved?.()) this.partialPlans.reset();
    if (connection.failure && connection.failure.code !== 'UNSUPPORTED') {
      this.cancelRetry();
      this.attempts.failed(connection.failure);
    }
    this.schedule();
    this.listener.onStatusChange();
  }

  /** Queues a prefetch, unless one is already waiting for the repository. It reads the refs when it starts. */
  private schedule(): void {
    if (this.queued || !this.lease?.connection.live) return;
    this.queued = true;
    void this.destination.exclusively(async () => {
      await this.listener.beforePrefetch();
      this.queued = false;
      const connection = this.lease?.connection;
      // The status reports a failure.
      if (connection?.live && !this.listener.isRelieved?.()) await this.run(connection).catch(() => {});
    });
  }

  private async run(connection: Connection, options?: RunOptions): Promise<PrefetchResult> {
    if (this.closed) throw remoteChanged(this.remote);
    options?.signal.throwIfAborted();
    // A prefetch that the user asks for checks every ref.
    if (options) this.partialPlans.reset();
    const aborter = new LinkedController(options?.signal);
    const { signal } = aborter;
    this.runs.add(aborter);
    try {
      const job = { ...this.destination, ...this.settings, ...options, remote: this.remote, signal };
      const refs = connection.refs!;
      const outcome = await prefetch(job, {
        url: connection.displayUrl,
        refs,
        partialPlans: this.partialPlans,
        download(wants, step) {
          // A commit without a ref is listed under its id.
          const unnamed = step.unnamed.map((id) => [id, { id, type: 'commit' }] as const);
          const local = unnamed.length > 0 ? new Map([...step.local, ...unnamed]) : step.local;
          return download(wants, { ...job, ...step, local, connection });
        },
      });
      const stale = staleWarning(refs.problems);
      if (stale) outcome.result.stale = stale;
      this.attempts.succeeded(outcome.result);
      this.cancelRetry();
      if (outcome.refused) this.retryLater();
      else this.backoff.reset();
      this.listener.onPrefetched(outcome);
      return outcome.result;
    } catch (cause) {
      const error = DhtError.from(signal.aborted ? signal.reason : cause);
      if (signal.aborted) this.schedule();
      else {
        this.attempts.failed(error);
        this.retryLater();
      }
      throw error;
    } finally {
      aborter.unlink();
      this.runs.delete(aborter);
      this.listener.onStatusChange();
    }
  }

  private retryLater(): void {
    this.cancelRetry();
    if (this.lease?.connection.live) this.retryTimer = setTimeout(() => this.schedule(), this.backoff.next());
  }

  private cancelRetry(): void {
    clearTimeout(this.retryTimer);
    this.retryTimer = undefined;
  }
}

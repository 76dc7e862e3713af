import { DhtError } from '../../shared/errors.ts';
import type { PrefetchResult, Progress, RemoteStatus } from '../client/api.ts';
import { abortable } from '../../shared/async/signals.ts';
import { clusterUrl } from '../../shared/protocol/repository-url.ts';
import { Backoff } from '../../shared/async/backoff.ts';
import type { Connection } from '../remote/connection.ts';
import type { Lease } from '../remote/pool.ts';
import { sourceUrl, type Remote } from '../git/remotes.ts';
import { Attempts, stateAfter } from './attempts.ts';
import { prefetch } from './prefetch.ts';
import type { RepositorySync } from './repository-sync.ts';

export interface RunOptions {
  signal: AbortSignal;
  onProgress?: (progress: Progress) => void;
}

/** Keeps one remote of one repository prefetched from a cluster. A change of its configuration makes a new one. */
export class Subscriber {
  private readonly url: URL | undefined;
  private readonly backoff = new Backoff(1000, 300_000);
  private readonly runs = new Set<AbortController>();
  private lease: Lease | undefined;
  private unwatch: (() => void) | undefined;
  private retryTimer: NodeJS.Timeout | undefined;
  private queued = false;
  private closed = false;
  private readonly attempts: Attempts;

  constructor(
    readonly remote: Remote,
    private readonly owner: RepositorySync,
    /** Hears of each change of the connection first, and may close this. */
    private readonly onConnection: (connection: Connection) => void,
  ) {
    this.url = remote.skipFetchAll ? undefined : clusterUrl(sourceUrl(remote));
    this.attempts = new Attempts(remote, owner);
  }

  /** Connects and catches up, or disconnects if the user has paused the repository. */
  applySettings(): void {
    const { settings, services, repository } = this.owner;
    if (settings.paused) return this.disconnect();
    if (this.url && !this.lease) {
      this.lease = services.pool.acquire(this.url, repository.gitDir);
      const { connection } = this.lease;
      this.unwatch = connection.watch(() => this.onChange(connection));
    }
    if (this.lease) this.onChange(this.lease.connection);
  }

  /** Resolves when an attempt to connect, made now, has ended. */
  async reconnect(): Promise<void> {
    if (!this.lease) return;
    this.lease.connection.gitDir = this.owner.repository.gitDir;
    await this.lease.connection.retry();
  }

  /** Prefetches the cluster's refs as of now. */
  async prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    const { services, repository } = this.owner;
    if (!this.url) throw new DhtError('not-a-cluster', this.state().message!);
    return services.pool.use(this.url, repository.gitDir, async (connection) => {
      await abortable(connection.retry(), options.signal);
      if (connection.failure) throw connection.failure;
      await connection.currentRefs(options.signal);
      return abortable(
        this.owner.exclusively(() => this.run(connection, options)),
        options.signal,
      );
    });
  }

  status(): RemoteStatus {
    return { ...this.attempts.status(), ...this.state() };
  }

  close(): void {
    this.closed = true;
    this.disconnect();
  }

  private state(): Pick<RemoteStatus, 'state' | 'pausedBy' | 'message'> {
    if (this.remote.skipFetchAll) return { state: 'ignored', message: 'it has skipFetchAll set' };
    if (!this.url)
      return { state: 'ignored', message: 'it needs a remote helper, which the agent does not run' };
    if (!this.lease) return { state: 'paused', pausedBy: 'user', message: 'paused by you' };
    const { live, failure } = this.lease.connection;
    if (live && this.retryTimer && this.attempts.outcome === 'failed')
      return { state: 'error', message: this.attempts.lastFailure?.message };
    if (!failure) return { state: live ? 'live' : 'connecting' };
    return failure.code === 'UNSUPPORTED'
      ? { state: 'ignored', message: failure.message }
      : stateAfter(failure);
  }

  private disconnect(): void {
    for (const run of this.runs) run.abort(new DhtError('cancelled', 'the prefetch was stopped'));
    this.cancelRetry();
    this.unwatch?.();
    this.lease?.release();
    this.lease = undefined;
  }

  private onChange(connection: Connection): void {
    this.onConnection(connection);
    if (this.closed) return;
    if (connection.failure && connection.failure.code !== 'UNSUPPORTED') {
      this.cancelRetry();
      this.attempts.failed(connection.failure);
    }
    this.schedule();
    this.owner.statusChanged();
  }

  /** At most one prefetch waits behind the running one, and it takes the refs of the moment that it starts. */
  private schedule(): void {
    if (this.queued || !this.lease?.connection.live) return;
    this.queued = true;
    void this.owner.exclusively(async () => {
      await this.owner.refresh();
      this.queued = false;
      const connection = this.lease?.connection;
      // The status reports a failure.
      if (connection?.live) await this.run(connection).catch(() => {});
    });
  }

  private async run(connection: Connection, options?: RunOptions): Promise<PrefetchResult> {
    const { owner, remote } = this;
    const { repository, config, journal, services, settings } = owner;
    if (this.closed || !config)
      throw new DhtError('repository-changed', 'the repository changed meanwhile; try again');
    options?.signal.throwIfAborted();
    const aborter = new AbortController();
    const { signal } = aborter;
    options?.signal.addEventListener('abort', () => aborter.abort(options.signal.reason));
    this.runs.add(aborter);
    try {
      const { result, exchange, refused } = await prefetch({
        repository,
        config,
        remote,
        branches: settings.branches,
        connection,
        cluster: connection.refs!,
        home: services.home,
        own: journal,
        signal,
        onProgress: options?.onProgress,
      });
      this.attempts.succeeded(result);
      this.cancelRetry();
      if (refused) this.retryLater();
      else this.backoff.reset();
      owner.prefetched(result, exchange);
      return result;
    } catch (cause) {
      const error = DhtError.from(signal.aborted ? signal.reason : cause);
      if (signal.aborted) this.schedule();
      else {
        this.attempts.failed(error);
        this.retryLater();
      }
      throw error;
    } finally {
      this.runs.delete(aborter);
      owner.statusChanged();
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

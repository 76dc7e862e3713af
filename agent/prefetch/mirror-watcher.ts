import { abortable } from '../../shared/async/signals.ts';
import { hasCode } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { PrefetchResult, RemoteStatus } from '../client/api.ts';
import type { Quarantine } from '../git/quarantine.ts';
import type { Remote } from '../git/remotes.ts';
import type { Connection } from '../remote/connection.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import { Poller } from './poller/poller.ts';
import type { Destination, PrefetchSettings, RunOptions } from './prefetch.ts';
import { Subscriber, type SubscriberListener } from './subscriber.ts';
import { withWarnings, type RemoteWatcher } from './watcher.ts';

/** A mirror that restarts is back within this time, and then a whole team's agents need not turn to the host. */
const GRACE_MS = 3000;

/**
 * Watches a remote through its mirror. While the mirror is down or cannot sync, it polls the remote's own host
 * instead, and it returns to the mirror when that has recovered. `tick` must be called regularly until `close`.
 */
export class MirrorWatcher implements RemoteWatcher {
  /** Polls the host. It exists only while the mirror is of no use. */
  fallback: Poller | undefined;
  private readonly subscriber: Subscriber;
  private readonly closings = new Set<Promise<void>>();
  /** Since when the mirror has been of no use. */
  private uselessSince: number | undefined;

  constructor(
    private readonly remote: Remote,
    private settings: PrefetchSettings,
    private readonly destination: Destination,
    pool: ConnectionPool,
    private readonly listener: Omit<SubscriberListener, 'onConnection'>,
  ) {
    this.subscriber = new Subscriber(remote, settings, destination, pool, {
      ...listener,
      onConnection: (connection) => this.onConnection(connection),
      // The refs of a stale mirror would move the prefetched ones back.
      isRelieved: () => this.fallback !== undefined,
    });
  }

  configure(settings: PrefetchSettings): void {
    this.settings = settings;
    this.subscriber.configure(settings);
    this.fallback?.configure(settings);
  }

  tick(): void {
    const isDue = this.uselessSince !== undefined && Date.now() - this.uselessSince >= GRACE_MS;
    if (isDue && !this.settings.paused) this.startFallback();
    this.fallback?.tick();
  }

  async reconnect(): Promise<void> {
    await this.subscriber.reconnect();
    await this.fallback?.reconnect();
  }

  async prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    await abortable(this.subscriber.reconnect(), options.signal);
    try {
      if (this.uselessSince === undefined) return await this.subscriber.prefetchNow(options);
    } catch (error) {
      options.signal.throwIfAborted();
      if (!hasCode(error, 'UNAVAILABLE') && this.uselessSince === undefined) throw error;
    }
    const { pausedBy } = this.subscriber.status();
    const result = await this.startFallback().prefetchNow(options);
    // Nothing else would tell a user who has just signed in that the mirror still refuses them.
    return pausedBy === 'credentials' ? this.subscriber.prefetchNow(options) : result;
  }

  downloadBlobs(ids: ObjectId[], quarantine: Quarantine, signal: AbortSignal): Promise<void> {
    return (this.fallback ?? this.subscriber).downloadBlobs(ids, quarantine, signal);
  }

  status(): RemoteStatus {
    const mirror = this.subscriber.status();
    const host = this.fallback?.status();
    if (host?.state !== 'live' || mirror.pausedBy) return mirror;
    const status = { ...host, via: mirror.via, plain: undefined, warnings: mirror.warnings };
    return withWarnings(
      status,
      mirror.state === 'live' ? [] : [{ kind: 'mirror-down', message: mirror.message ?? 'it is connecting' }],
    );
  }

  async close(): Promise<void> {
    this.subscriber.close();
    this.stopFallback();
    await Promise.all(this.closings);
  }

  private onConnection({ live, failure, refs }: Connection): void {
    if (failure || (live && refs?.problems.some(({ kind }) => kind === 'mirror' || kind === 'stale')))
      this.uselessSince ??= Date.now();
    else if (live) this.stopFallback();
  }

  private startFallback(): Poller {
    if (!this.fallback) {
      this.fallback = new Poller(
        { ...this.remote, via: undefined },
        this.settings,
        this.destination,
        this.listener,
      );
      this.fallback.configure(this.settings);
    }
    return this.fallback;
  }

  private stopFallback(): void {
    const closing = this.fallback?.close().finally(() => this.closings.delete(closing!));
    if (closing) this.closings.add(closing);
    this.fallback = this.uselessSince = undefined;
  }
}

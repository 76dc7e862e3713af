import { hasCode, type DhtError } from '../../shared/errors.ts';
import type { PrefetchResult, RemoteStatus } from '../client/api.ts';
import { clusterUrl } from '../../shared/protocol/repository-url.ts';
import type { Connection } from '../remote/connection.ts';
import { isCluster } from '../remote/discovery.ts';
import { canPoll } from '../git/transport.ts';
import { listRemote } from './poller/listing.ts';
import { skipsHelpers } from '../credentials/unattended.ts';
import { Poller } from './poller/poller.ts';
import type { GitConfig } from '../git/config.ts';
import type { Remote } from '../git/remotes.ts';
import { Subscriber, type RunOptions } from './subscriber.ts';
import type { RepositorySync } from './repository-sync.ts';

/** How long until a plain HTTP server is asked again whether it has become a cluster. */
const REDISCOVER_MS = 86_400_000;
/** Git may get past these, with a setting or a means of logging in that only it knows. */
const OBSTACLES = ['UNAVAILABLE', 'UNAUTHENTICATED', 'FORBIDDEN', 'NOT_FOUND'];

/** Finds out whether a remote is a cluster or a plain one, and has it prefetched accordingly. */
export class RemotePrefetcher {
  private sync: Subscriber | Poller;
  private readonly pollable: boolean;
  private readonly closing = new AbortController();
  private retired: Promise<void> | void = undefined;
  /** The step that may change `sync`. */
  private inquiry: Promise<void> | undefined;
  private gitTriedAfter: DhtError['code'] | undefined;
  private contactSeen: Poller['contact'];
  private rediscoverAt = Date.now() + REDISCOVER_MS;

  constructor(
    readonly remote: Remote,
    private readonly owner: RepositorySync,
    config: GitConfig,
  ) {
    this.pollable = canPoll(remote, config) && !remote.via;
    const kind = clusterUrl(remote.url) ? owner.journal.kind(remote) : 'plain';
    // A connection runs every credential helper, so with one that may prompt, only a declared cluster gets one.
    const wary = !kind && skipsHelpers(config);
    this.sync = this.pollable && (kind === 'plain' || wary) ? new Poller(remote, owner) : this.subscription();
    if (wary && !owner.settings.paused) this.rediscover();
  }

  get plain(): Poller | undefined {
    return this.sync instanceof Poller ? this.sync : undefined;
  }

  applySettings(): void {
    this.sync.applySettings();
  }

  tick(): void {
    if (!this.plain || this.inquiry) return;
    this.plain.tick();
    const { contact, resting } = this.plain;
    // Until it has answered as a plain server, each poll may have met a cluster that was down or empty before.
    const unsure =
      contact !== this.contactSeen && !this.owner.settings.paused && !this.owner.journal.kind(this.remote);
    if (unsure || (Date.now() >= this.rediscoverAt && !resting)) this.rediscover();
  }

  /** Resolves when an attempt to connect, made now, has ended. */
  async reconnect(): Promise<void> {
    await this.inquiry;
    const { sync } = this;
    this.gitTriedAfter = undefined;
    await sync.reconnect();
    await this.inquiry;
    if (this.sync !== sync) await this.sync.reconnect();
  }

  async prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    await this.inquiry;
    const { sync } = this;
    this.gitTriedAfter = undefined;
    try {
      return await sync.prefetchNow(options);
    } catch (error) {
      options.signal.throwIfAborted();
      // While paused there is no subscription to find this out.
      if (this.pollable && hasCode(error, 'UNSUPPORTED') && !this.owner.journal.kind(this.remote))
        this.becomePlain();
      await this.inquiry;
      if (this.sync === sync) throw error;
      return this.sync.prefetchNow(options);
    }
  }

  status(): RemoteStatus {
    return this.sync.status();
  }

  /** Resolves when no git of this runs any more. */
  async close(): Promise<void> {
    this.closing.abort();
    await Promise.all([this.sync.close(), this.inquiry, this.retired]);
  }

  private subscription(): Subscriber {
    return new Subscriber(this.remote, this.owner, (connection) => this.onConnection(connection));
  }

  private onConnection(connection: Connection): void {
    const { journal } = this.owner;
    const { live, failure } = connection;
    if (!this.pollable) return;
    if (live) return journal.recordKind(this.remote, 'cluster');
    if (failure?.code === 'UNSUPPORTED') return this.becomePlain();
    if (!failure || !OBSTACLES.includes(failure.code) || journal.kind(this.remote) === 'cluster') return;
    if (this.inquiry || this.gitTriedAfter === failure.code) return;
    this.gitTriedAfter = failure.code;
    this.inquire(async (signal) => {
      const { repository, config } = this.owner;
      if (!config) return;
      if (failure.code === 'NOT_FOUND') {
        // A cluster opens its socket even for a repository that it lacks.
        return connection.connect().catch((error: unknown) => {
          if (hasCode(error, 'NOT_FOUND')) this.replace(() => new Poller(this.remote, this.owner));
        });
      }
      await listRemote({ repository, config, remote: this.remote }, signal);
      // It may be a cluster that has just come up, and too late for an attempt that was under way.
      await connection.retry();
      await connection.retry();
      if (!connection.live) this.becomePlain();
    });
  }

  private rediscover(): void {
    this.rediscoverAt = Date.now() + REDISCOVER_MS;
    const contact = (this.contactSeen = this.plain?.contact);
    const url = clusterUrl(this.remote.url);
    if (!url || !this.plain) return;
    const { journal } = this.owner;
    this.inquire(async (signal) => {
      if (await isCluster(url, signal, this.owner.repository.gitDir)) {
        journal.recordKind(this.remote, undefined);
        this.replace(() => this.subscription());
      } else if (contact && !contact.failure && !signal.aborted) journal.recordKind(this.remote, 'plain');
    });
  }

  private inquire(step: (signal: AbortSignal) => Promise<void>): void {
    // If it fails, the remote stays what it was taken for.
    this.inquiry = step(this.closing.signal)
      .catch(() => {})
      .then(() => void (this.inquiry = undefined));
  }

  private becomePlain(): void {
    if (this.plain || this.closing.signal.aborted) return;
    this.owner.journal.recordKind(this.remote, 'plain');
    this.replace(() => new Poller(this.remote, this.owner));
  }

  private replace(make: () => Subscriber | Poller): void {
    if (this.closing.signal.aborted) return;
    this.retired = this.sync.close();
    this.gitTriedAfter = undefined;
    this.sync = make();
    this.sync.applySettings();
    this.owner.statusChanged();
  }
}

import { isDeepStrictEqual } from 'node:util';
import pLimit from 'p-limit';
import { DhtError, toFailure } from '../../shared/errors.ts';
import { Incoming } from '../inspect/incoming/incoming.ts';
import { forcedUpstreams } from '../inspect/incoming/upstreams.ts';
import type { AgentEvent, PrefetchResult, RemoteState, RepositoryStatus, Result } from '../client/api.ts';
import { abortable } from '../../shared/async/signals.ts';
import type { Exchange } from '../transfer/exchange.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import type { ExchangeLog } from '../transfer/exchange-log.ts';
import type { Poller } from './poller/poller.ts';
import { GitConfig } from '../git/config.ts';
import { mergeOwnPacks } from '../git/pack-merge.ts';
import { Quarantine } from '../git/quarantine.ts';
import { readRemotes } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { RemotePrefetcher } from './remote-prefetcher.ts';
import { Journal } from './journal.ts';
import type { RunOptions } from './subscriber.ts';

export interface Settings {
  paused: boolean;
  branches: string[];
}

export interface SyncServices {
  home: string;
  pool: ConnectionPool;
  exchanges: ExchangeLog;
  log: (line: string) => void;
  emit: (event: AgentEvent) => void;
}

const BY_URGENCY: RemoteState[] = ['error', 'paused', 'missing', 'offline', 'connecting', 'live'];
/** The settings whose change may end a refusal. */
const LOGIN_KEYS = /^(credential\.|core\.sshcommand$|dht\.trustlogin$|http\.(.*\.)?extraheader$)/;
const REREAD_AFTER_ERROR_MS = 5000;

/** Keeps one registered repository prefetched, following its configuration. */
export class RepositorySync {
  readonly journal: Journal;
  readonly incoming: Incoming;
  /** Absent while the repository cannot be read. */
  config: GitConfig | undefined;
  /** Runs one writer of the repository's packs at a time. */
  readonly exclusively = pLimit(1);

  private readonly oneRefresh = pLimit(1);
  private readonly closing = new AbortController();
  private remotes: RemotePrefetcher[] = [];
  private trouble: { state: RemoteState; message: string; at: number } | undefined;
  private applied: Settings | undefined;
  private swept = false;
  private announced: RepositoryStatus | undefined;

  constructor(
    readonly repository: Repository,
    public settings: Settings,
    readonly services: SyncServices,
  ) {
    this.journal = new Journal(services.home, repository.gitDir);
    this.incoming = new Incoming(repository, this.closing.signal, () =>
      services.emit({ type: 'incoming', gitDir: repository.gitDir }),
    );
  }

  /** Someone is looking at it or working in it. */
  get attended(): boolean {
    return this.incoming.watched || this.plainRemotes.some(({ active }) => active);
  }

  get plainRemotes(): Poller[] {
    return this.remotes.flatMap(({ plain }) => plain ?? []);
  }

  /** Catches up with the settings, the Git configuration and the disk. It starts no process unless one changed, or a poll is due. */
  refresh(): Promise<void> {
    return this.oneRefresh(async () => {
      if (this.closing.signal.aborted) return;
      if (!this.repository.exists()) {
        const message = 'it was deleted or moved; register it in its new place, and unregister this path';
        this.suspend('missing', message);
      } else if (this.trouble?.state !== 'error' || Date.now() - this.trouble.at > REREAD_AFTER_ERROR_MS) {
        await this.reload().catch((error: unknown) => this.suspend('error', DhtError.from(error).message));
      }
      for (const remote of this.remotes) remote.tick();
      this.statusChanged();
      await this.incoming.check();
    });
  }

  /** Resolves when each remote has made a fresh attempt to connect. */
  async reconnect(signal: AbortSignal): Promise<void> {
    await this.refresh();
    await abortable(Promise.all(this.remotes.map((remote) => remote.reconnect())), signal);
  }

  async prefetchNow(options: RunOptions): Promise<Result<'prefetch'>> {
    await this.refresh();
    if (this.trouble)
      throw new DhtError('remote-not-found', `${this.repository.path}: ${this.trouble.message}`);
    const answer: Result<'prefetch'> = { results: [], failures: [] };
    for (const sync of this.remotes) {
      try {
        answer.results.push(await sync.prefetchNow(options));
      } catch (error) {
        options.signal.throwIfAborted();
        if (sync.status().state !== 'ignored')
          answer.failures.push({ remote: sync.remote.name, at: Date.now(), ...toFailure(error) });
      }
    }
    if (answer.results.length + answer.failures.length === 0) throw this.nothingToPrefetch();
    return answer;
  }

  /** Says why each remote is ignored. */
  nothingToPrefetch(): DhtError {
    const reasons = this.status().remotes.map(({ name, message }) => `${name}: ${message}`);
    const summary = `${this.repository.path} has no remote to prefetch from; add one with "git remote add"`;
    return new DhtError('nothing-to-prefetch', [summary, ...reasons].join('\n'));
  }

  status(): RepositoryStatus {
    const { gitDir, path } = this.repository;
    const { paused, branches } = this.settings;
    const remotes = this.remotes.map((remote) => remote.status());
    const worst = BY_URGENCY.flatMap((urgent) => remotes.filter(({ state }) => state === urgent)).at(0);
    const idle: Pick<RepositoryStatus, 'state' | 'message'> = this.config
      ? { state: 'ignored', message: 'there is no remote to prefetch from' }
      : { state: 'connecting' };
    const { state, message } = this.trouble ?? worst ?? idle;
    return { gitDir, path, state, message, paused, branches, remotes };
  }

  /** Tells the subscribers, if the status is not the one that they know. */
  statusChanged(): void {
    const status = this.status();
    if (this.closing.signal.aborted || isDeepStrictEqual(status, this.announced)) return;
    if (status.state !== this.announced?.state) this.services.log(`${status.path}: ${status.state}`);
    this.announced = status;
    this.services.emit({ type: 'status', repository: status });
  }

  prefetched(result: PrefetchResult, exchange: Exchange): void {
    const { remote, moved, objects, bytes, milliseconds } = result;
    const { gitDir, path } = this.repository;
    if (exchange.roundTrips > 0) this.services.exchanges.record(gitDir, exchange);
    if (exchange.roundTrips + objects > 0) void this.exclusively(() => this.mergePacks());
    if (moved.length + objects === 0) return;
    this.services.log(
      `${path} ${remote}: refs ${moved.length}, objects ${objects}, bytes ${bytes}, ${milliseconds} ms`,
    );
    this.services.emit({ type: 'prefetched', gitDir, ...result });
    if (moved.length === 0) return;
    this.incoming.changed();
    void this.announceForced(result);
  }

  /** Resolves when nothing of this runs any more. */
  async close(): Promise<void> {
    this.closing.abort();
    await this.oneRefresh(() => Promise.all(this.remotes.map((remote) => remote.close())));
    await this.exclusively(() => {});
  }

  private async reload(): Promise<void> {
    const { repository, journal, services } = this;
    if (!this.swept) {
      const kept = await Quarantine.sweep(repository, services.home);
      if (kept.length > 0) journal.packs = [...journal.packs, ...kept];
      this.swept = true;
    }
    if (!this.config || this.config.isStale()) this.adopt(await GitConfig.read(repository));
    this.trouble = undefined;
    if (this.applied === this.settings) return;
    this.applied = this.settings;
    for (const remote of this.remotes) remote.applySettings();
  }

  private adopt(config: GitConfig): void {
    const before = this.remotes;
    this.remotes = readRemotes(config).map(
      (remote) =>
        before.find((sync) => isDeepStrictEqual(sync.remote, remote)) ??
        new RemotePrefetcher(remote, this, config),
    );
    for (const sync of before) if (!this.remotes.includes(sync)) void sync.close();
    const helpers = (from?: GitConfig): unknown => from?.entries.filter(([key]) => LOGIN_KEYS.test(key));
    if (this.config && !isDeepStrictEqual(helpers(config), helpers(this.config)))
      for (const sync of this.remotes) void sync.reconnect();
    this.config = config;
    this.applied = undefined;
  }

  private suspend(state: RemoteState, message: string): void {
    for (const remote of this.remotes.splice(0)) void remote.close();
    this.config = undefined;
    this.trouble = { state, message, at: Date.now() };
  }

  private async announceForced(result: PrefetchResult): Promise<void> {
    const { repository, services } = this;
    const { signal } = this.closing;
    try {
      for (const forced of await forcedUpstreams(repository, result, signal))
        services.emit({ type: 'upstreamForced', gitDir: repository.gitDir, ...forced });
    } catch (error) {
      if (!signal.aborted)
        services.log(`${repository.path}: upstreams not checked: ${DhtError.from(error).message}`);
    }
  }

  private async mergePacks(): Promise<void> {
    const { repository, config, journal, services } = this;
    const { signal } = this.closing;
    try {
      if (config) await mergeOwnPacks(repository, config, journal, { home: services.home, signal });
    } catch (error) {
      if (!signal.aborted)
        services.log(`${repository.path}: packs not merged: ${DhtError.from(error).message}`);
    }
  }
}

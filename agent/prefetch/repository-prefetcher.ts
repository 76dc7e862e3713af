import { isDeepStrictEqual } from 'node:util';
import pLimit from 'p-limit';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError, toFailure } from '../../shared/errors.ts';
import type { AgentEvent, RemoteState, RepositoryStatus, Result } from '../client/api.ts';
import { GitConfig } from '../git/config.ts';
import { mergeOwnPacks } from '../git/packs.ts';
import { readRemotes, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import type { Settings } from '../state/registrations.ts';
import type { ExchangeLog } from '../transfer/exchange.ts';
import { LfsPrefetcher } from './lfs-prefetcher.ts';
import { MissingBlobs } from './missing-blobs.ts';
import { discardObservedHistory } from './poller/observed-history.ts';
import type { Poller } from './poller/poller.ts';
import type { Destination, PrefetchOutcome, PrefetchSettings, RunOptions } from './prefetch.ts';
import { RemotePrefetcher } from './remote-prefetcher.ts';
import { removeOrphanedRefs } from './stray-refs.ts';
import { newDestination, recover } from './submodules.ts';

export interface PrefetcherOptions {
  home: string;
  pool: ConnectionPool;
  exchanges: ExchangeLog;
  log: (line: string) => void;
  emit: (event: AgentEvent) => void;
}

type Summary = Pick<RepositoryStatus, 'state' | 'message' | 'reason' | 'data'>;

const BY_URGENCY: RemoteState[] = ['error', 'paused', 'missing', 'offline', 'connecting', 'live'];
/** After a change of one of these Git settings, a remote that refused the credentials may accept them. */
const CREDENTIAL_KEYS = /^(credential\.|core\.sshcommand$|dht\.trustlogin$|http\.(.*\.)?extraheader$)/;
const REREAD_AFTER_ERROR_MS = 5000;

/**
 * Keeps one registered repository prefetched, with a `RemotePrefetcher` for each remote of its Git configuration.
 * It has no timer: it starts at the first `refresh`, which must be called regularly until `close`. While the
 * repository is gone or unreadable, it has no remotes.
 */
export class RepositoryPrefetcher {
  /** Absent while the repository cannot be read. */
  config: GitConfig | undefined;
  readonly missingBlobs: MissingBlobs;
  readonly lfs: LfsPrefetcher;

  private readonly destination: Destination;
  private readonly refreshMutex = pLimit(1);
  private readonly closing = new AbortController();
  private remotes: RemotePrefetcher[] = [];
  /** Why the repository cannot be read, and when that was last tried. */
  private unreadable: (Summary & { at: number }) | undefined;
  private applied: Settings | undefined;
  private recovered = false;
  private announced: RepositoryStatus | undefined;

  constructor(
    readonly repository: Repository,
    public settings: Settings,
    private readonly options: PrefetcherOptions,
  ) {
    this.destination = newDestination(repository, options.home);
    this.missingBlobs = new MissingBlobs(this.destination, {
      sources: () => this.remotes.filter((each) => each.remote.promisor && each.status().state === 'live'),
      onDownloaded: (count) => {
        options.log(`${repository.path}: missing blobs ${count}`);
        this.mergePacks();
      },
      onFailure: ({ message }) => options.log(`${repository.path}: blobs not downloaded: ${message}`),
      signal: this.signal,
    });
    this.lfs = new LfsPrefetcher(this.destination, {
      sources: () => this.remotes.flatMap(({ workingSource }) => workingSource ?? []),
      obtainBlobs: this.missingBlobs.obtain,
      log: (line) => options.log(`${repository.path}: ${line}`),
      onStatusChange: () => this.announceStatus(),
    });
  }

  /** Aborts at `close`. */
  get signal(): AbortSignal {
    return this.closing.signal;
  }

  get pollers(): Poller[] {
    return this.remotes.flatMap(({ poller }) => poller ?? []);
  }

  /** These include the pollers of hosts that stand in for a mirror. */
  get allPollers(): Poller[] {
    return this.remotes.flatMap(({ anyPoller }) => anyPoller ?? []);
  }

  /** Applies changes of the settings and the Git configuration. It starts no process unless one changed, or a poll is due. */
  refresh(): Promise<void> {
    return this.refreshMutex(async () => {
      const { unreadable } = this;
      if (this.signal.aborted) return;
      if (!this.repository.exists()) {
        const message = 'it was deleted or moved; register it in its new place, and unregister this path';
        const data = { path: this.repository.path };
        this.suspend('missing', new DhtError('not-a-git-repository', message, data));
      } else if (unreadable?.state !== 'error' || Date.now() - unreadable.at > REREAD_AFTER_ERROR_MS) {
        await this.reload().catch((error: unknown) => this.suspend('error', DhtError.from(error)));
      }
      for (const remote of this.remotes) remote.tick();
      this.lfs.tick();
      this.announceStatus();
    });
  }

  /** Resolves when each remote has made a fresh attempt to connect. */
  async reconnect(signal: AbortSignal): Promise<void> {
    await this.refresh();
    await abortable(Promise.all(this.remotes.map((remote) => remote.reconnect())), signal);
  }

  async prefetchNow(options: RunOptions): Promise<Result<'prefetch'>> {
    await this.refresh();
    const { path } = this.repository;
    if (this.unreadable)
      throw new DhtError('not-a-git-repository', `${path}: ${this.unreadable.message}`, { path });
    const answer: Result<'prefetch'> = { results: [], failures: [] };
    for (const remote of this.remotes) {
      try {
        answer.results.push(await remote.prefetchNow(options));
      } catch (error) {
        options.signal.throwIfAborted();
        const { name, state } = remote.status();
        if (state !== 'ignored') answer.failures.push({ remote: name, at: Date.now(), ...toFailure(error) });
      }
    }
    if (answer.results.length + answer.failures.length === 0) throw this.nothingToPrefetch();
    return answer;
  }

  /** The error for a repository whose remotes are all ignored. It gives the cause for each. */
  nothingToPrefetch(): DhtError {
    const { path, remotes } = this.status();
    const causes = remotes.map(({ name, message }) => `${name}: ${message}`);
    const summary = `${path} has no remote to prefetch from; add one with "git remote add"`;
    return new DhtError('nothing-to-prefetch', [summary, ...causes].join('\n'), { path });
  }

  status(): RepositoryStatus {
    const { gitDir, path } = this.repository;
    const { paused, branches } = this.settings;
    const remotes = this.remotes.map((remote) => this.lfs.describe(remote.status()));
    const worst = BY_URGENCY.flatMap((urgent) => remotes.filter(({ state }) => state === urgent)).at(0);
    const withoutRemotes: Summary = this.config
      ? { state: 'ignored', message: 'there is no remote to prefetch from', reason: 'nothing-to-prefetch' }
      : { state: 'connecting' };
    const { state, message, reason, data } = this.unreadable ?? worst ?? withoutRemotes;
    return { gitDir, path, state, message, reason, data, paused, branches, remotes };
  }

  /** Resolves when all of its work and git processes have ended. */
  async close(): Promise<void> {
    this.closing.abort();
    await this.refreshMutex(() => Promise.all([this.lfs, ...this.remotes].map((each) => each.close())));
    await this.destination.exclusively(() => {});
  }

  /** Closes it, and deletes its files in the agent's home. */
  async discard(): Promise<void> {
    await this.close();
    this.destination.journal.discard();
    await discardObservedHistory(this.options.home, this.repository);
  }

  private async reload(): Promise<void> {
    const { repository } = this;
    if (!this.recovered) await recover(this.destination);
    this.recovered = true;
    const config = this.config?.isStale() === false ? this.config : await GitConfig.read(repository);
    this.unreadable = undefined;
    if (config === this.config && this.applied === this.settings) return;
    this.applied = this.settings;
    const settings = { ...this.settings, config };
    if (config !== this.config) this.updateRemotes(settings);
    if (!settings.paused) this.inBackground('refs not removed', () => removeOrphanedRefs(repository, config));
    for (const remote of this.remotes) remote.configure(settings);
    this.lfs.configure(settings);
  }

  /** Keeps the prefetcher of each remote that a new Git configuration has not changed, and replaces the others. */
  private updateRemotes(settings: PrefetchSettings): void {
    const { config } = settings;
    const before = this.remotes;
    this.remotes = readRemotes(config).map(
      (remote) =>
        before.find((old) => isDeepStrictEqual(old.remote, remote)) ?? this.createRemote(remote, settings),
    );
    for (const old of before) if (!this.remotes.includes(old)) void old.close();
    const credentials = ({ entries }: GitConfig): unknown =>
      entries.filter(([key]) => CREDENTIAL_KEYS.test(key));
    if (this.config && !isDeepStrictEqual(credentials(config), credentials(this.config)))
      for (const remote of this.remotes) void remote.reconnect();
    this.config = config;
  }

  private createRemote(remote: Remote, settings: PrefetchSettings): RemotePrefetcher {
    const { pool, log } = this.options;
    return new RemotePrefetcher(remote, settings, this.destination, pool, {
      beforePrefetch: () => this.refresh(),
      onFailure: ({ message }) => log(`${this.repository.path} ${remote.name}: ${message}`),
      onPrefetched: (outcome) => this.onPrefetched(outcome),
      onStatusChange: () => this.announceStatus(),
    });
  }

  private suspend(state: RemoteState, { message, reason, data }: DhtError): void {
    for (const remote of this.remotes.splice(0)) void remote.close();
    this.lfs.configure(undefined);
    this.config = undefined;
    this.unreadable = { state, message, reason, data, at: Date.now() };
  }

  private announceStatus(): void {
    const status = this.status();
    if (this.signal.aborted || isDeepStrictEqual(status, this.announced)) return;
    if (status.state !== this.announced?.state) this.options.log(`${status.path}: ${status.state}`);
    this.announced = status;
    this.options.emit({ type: 'status', repository: status });
  }

  private onPrefetched({ result, exchange }: PrefetchOutcome): void {
    const { remote, moved, objects, bytes, milliseconds } = result;
    const { gitDir, path } = this.repository;
    const { exchanges, log, emit } = this.options;
    if (exchange.roundTrips > 0 || exchange.negotiatedByGit) exchanges.record(gitDir, exchange);
    if (exchange.roundTrips + objects > 0) this.mergePacks();
    if (moved.length + objects === 0) return;
    this.lfs.refsMoved();
    log(`${path} ${remote}: refs ${moved.length}, objects ${objects}, bytes ${bytes}, ${milliseconds} ms`);
    emit({ type: 'prefetched', gitDir, ...result });
  }

  private mergePacks(): void {
    const { repository, journal, home } = this.destination;
    this.inBackground('packs not merged', async () => {
      if (this.config) await mergeOwnPacks(repository, this.config, journal, { home, signal: this.signal });
    });
  }

  /** Runs `work` when no prefetch does. If it fails, the log says that with `consequence`. */
  private inBackground(consequence: string, work: () => Promise<void>): void {
    this.destination.exclusively(work).catch((error: unknown) => {
      if (!this.signal.aborted)
        this.options.log(`${this.repository.path}: ${consequence}: ${DhtError.from(error).message}`);
    });
  }
}

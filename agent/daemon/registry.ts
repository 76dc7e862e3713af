import { rmSync } from 'node:fs';
import { DhtError } from '../../shared/errors.ts';
import type { AgentEvent, PrefetchResult, RepositoryStatus } from '../client/api.ts';
import { Repository } from '../git/repository.ts';
import { scratchFolder } from '../git/scratch.ts';
import { UnfetchedBranches } from '../inspect/unfetched.ts';
import { forcedUpstreams } from '../inspect/upstreams.ts';
import type { BackgroundVerifier } from '../pack-cache/unverified/verifier.ts';
import type { ObtainBlobs } from '../prefetch/missing-blobs.ts';
import { RepositoryPrefetcher, type PrefetcherOptions } from '../prefetch/repository-prefetcher.ts';
import { readState, writeState, type Registration, type Settings } from '../state/registrations.ts';
import { Teams } from './teams.ts';

/** How often the agent looks for changed configuration and vanished repositories. It costs a few stat calls. */
const REFRESH_MS = 2000;
/** With more repositories than this, those that are not in use are refreshed in turn, a few in each round. */
const ALWAYS_REFRESHED = 10;
const REFRESHED_AT_ONCE = 4;

interface Entry {
  prefetcher: RepositoryPrefetcher;
  unfetched: UnfetchedBranches;
}

/**
 * The registered repositories. It starts a prefetcher for each one in state.json, and refreshes them on a timer
 * until `close`. Each change is on disk before it takes effect.
 */
export class Registry {
  readonly teams: Teams;
  private readonly entries = new Map<string, Entry>();
  private readonly timer: NodeJS.Timeout;
  private rounds = 0;

  constructor(
    private readonly options: PrefetcherOptions,
    private readonly verifier: BackgroundVerifier,
  ) {
    // An agent that was killed may have left a scratch repository, which holds the user's unsaved text.
    rmSync(scratchFolder(options.home), { recursive: true, force: true });
    this.teams = new Teams({ ...options, statusOf: (gitDir) => this.get(gitDir)?.status() });
    verifier.events.on('change', (gitDir) => {
      const prefetcher = this.get(gitDir);
      if (prefetcher) options.emit({ type: 'status', repository: this.statusOf(prefetcher) });
    });
    for (const { gitDir, ...settings } of readState(options.home))
      this.start(new Repository(gitDir), settings);
    this.timer = setInterval(() => this.refreshSome(), REFRESH_MS);
  }

  get prefetchers(): RepositoryPrefetcher[] {
    return [...this.entries.values()].map(({ prefetcher }) => prefetcher);
  }

  get(gitDir: string): RepositoryPrefetcher | undefined {
    return this.entries.get(gitDir)?.prefetcher;
  }

  /** Nothing is downloaded into a repository that is not registered. */
  blobSource({ gitDir }: Repository): ObtainBlobs {
    return async (groups, signal) => (await this.get(gitDir)?.missingBlobs.obtain(groups, signal)) ?? false;
  }

  statuses(): RepositoryStatus[] {
    return this.prefetchers.map((prefetcher) => this.statusOf(prefetcher));
  }

  statusOf(prefetcher: RepositoryPrefetcher): RepositoryStatus {
    return this.withVerification(prefetcher.status());
  }

  async refresh(): Promise<void> {
    await Promise.all([...this.entries.values()].map((entry) => this.refreshEntry(entry)));
  }

  /** Finds the registered repository that holds `path`, or that was there before it vanished. */
  async find(path: string): Promise<Entry> {
    for (const [gitDir, entry] of this.entries)
      if (path === gitDir || path === entry.prefetcher.repository.path) return entry;
    const { gitDir, path: root } = await Repository.locate(path);
    const entry = this.entries.get(gitDir);
    if (entry) return entry;
    const message = `${root} is not registered; run "git dht register" in it`;
    throw new DhtError('not-registered', message, { path: root });
  }

  add(repository: Repository): RepositoryPrefetcher {
    const { gitDir } = repository;
    const known = this.get(gitDir);
    if (known) return known;
    const settings = { paused: false, branches: [] };
    writeState(this.options.home, [...this.registrations(), { gitDir, ...settings }]);
    this.options.log(`${repository.path}: registered`);
    return this.start(repository, settings);
  }

  async remove(prefetcher: RepositoryPrefetcher): Promise<void> {
    const { gitDir, path } = prefetcher.repository;
    const others = this.registrations().filter((entry) => entry.gitDir !== gitDir);
    writeState(this.options.home, others);
    this.entries.delete(gitDir);
    this.options.log(`${path}: unregistered`);
    this.options.emit({ type: 'unregistered', gitDir });
    await prefetcher.discard();
    this.teams.discard(prefetcher.repository);
    this.verifier.detach(gitDir);
  }

  /** Changes the settings of the repository that holds `path`. */
  async configure(path: string, change: Partial<Settings>): Promise<RepositoryPrefetcher> {
    const { prefetcher } = await this.find(path);
    const changed = this.registrations().map((entry) =>
      entry.gitDir === prefetcher.repository.gitDir ? { ...entry, ...change } : entry,
    );
    writeState(this.options.home, changed);
    prefetcher.settings = { ...prefetcher.settings, ...change };
    await prefetcher.refresh();
    return prefetcher;
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await Promise.all(this.prefetchers.map((prefetcher) => prefetcher.close()));
  }

  private refreshSome(): void {
    const { size } = this.entries;
    const turns = size > ALWAYS_REFRESHED ? Math.ceil(size / REFRESHED_AT_ONCE) : 1;
    const round = this.rounds++;
    for (const [at, entry] of [...this.entries.values()].entries()) {
      const isWatched =
        entry.unfetched.watched || this.teams.peek(entry.prefetcher.repository.gitDir)?.watched;
      const inUse = isWatched || entry.prefetcher.allPollers.some(({ active }) => active);
      if (inUse || (at + round) % turns === 0) void this.refreshEntry(entry);
    }
  }

  private async refreshEntry({ prefetcher, unfetched }: Entry): Promise<void> {
    await prefetcher.refresh();
    if (prefetcher.signal.aborted) return;
    unfetched.check();
    this.teams.peek(prefetcher.repository.gitDir)?.check();
  }

  private withVerification(status: RepositoryStatus): RepositoryStatus {
    const verification = this.verifier.statusOf(status.gitDir);
    if (!verification) return status;
    if (verification.state === 'pending') return { ...status, verification };
    // The editor and older clients show a remote's warnings.
    const warning = { kind: 'verification-failed', message: verification.message ?? '' };
    const remotes = status.remotes.map((remote, at) =>
      at === 0 ? { ...remote, warnings: [warning, ...(remote.warnings ?? [])] } : remote,
    );
    return { ...status, remotes, verification };
  }

  private registrations(): Registration[] {
    return this.prefetchers.map(({ repository, settings }) => ({ gitDir: repository.gitDir, ...settings }));
  }

  private start(repository: Repository, settings: Settings): RepositoryPrefetcher {
    const { gitDir } = repository;
    const { log } = this.options;
    const announceForcedUpstreams = async (result: PrefetchResult): Promise<void> => {
      const upstreams = await forcedUpstreams(repository, result, signal);
      for (const forced of upstreams) emit({ type: 'upstreamForced', gitDir, ...forced });
    };
    const logFailure = (consequence: string) => (error: unknown) => {
      if (!signal.aborted) log(`${repository.path}: ${consequence}: ${DhtError.from(error).message}`);
    };
    const emit = (event: AgentEvent): void => {
      const isStatus = event.type === 'status';
      this.options.emit(isStatus ? { ...event, repository: this.withVerification(event.repository) } : event);
      if (isStatus) this.teams.noteStatus(event.repository);
      if (event.type !== 'prefetched' || event.moved.length === 0) return;
      unfetched.changed();
      this.teams.peek(gitDir)?.changed();
      announceForcedUpstreams(event).catch(logFailure('upstreams not checked'));
      if (prefetcher.config)
        this.teams
          .record(repository, prefetcher.config, event, signal)
          .catch(logFailure('pushes not recorded'));
    };
    const prefetcher = new RepositoryPrefetcher(repository, settings, { ...this.options, emit });
    const { signal } = prefetcher;
    const unfetched = new UnfetchedBranches(
      repository,
      () => this.teams.of(repository).team.store,
      signal,
      () => emit({ type: 'incoming', gitDir }),
    );
    this.entries.set(gitDir, { prefetcher, unfetched });
    void prefetcher.refresh();
    return prefetcher;
  }
}

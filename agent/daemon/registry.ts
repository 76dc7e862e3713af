import { DhtError } from '../../shared/errors.ts';
import type { RepositoryStatus } from '../client/api.ts';
import { ObservedHistory } from '../inspect/history/observed.ts';
import { RepositorySync, type Settings, type SyncServices } from '../prefetch/repository-sync.ts';
import { Repository } from '../git/repository.ts';
import { readState, writeState, type Registration } from '../state/registrations.ts';

/** How often the agent looks for changed configuration and vanished repositories. It costs a few stat calls. */
const REFRESH_MS = 2000;
/** Beyond this many, the repositories that nobody attends to take turns, a few at a time. */
const ALWAYS_REFRESHED = 10;
const REFRESHED_AT_ONCE = 4;

/** The registered repositories. Each change is on disk before it takes effect. */
export class Registry {
  private readonly syncs = new Map<string, RepositorySync>();
  private readonly timer: NodeJS.Timeout;
  private rounds = 0;

  constructor(private readonly services: SyncServices) {
    for (const { gitDir, ...settings } of readState(services.home))
      this.start(new Repository(gitDir), settings);
    this.timer = setInterval(() => this.refreshSome(), REFRESH_MS);
  }

  has(gitDir: string): boolean {
    return this.syncs.has(gitDir);
  }

  statuses(): RepositoryStatus[] {
    return [...this.syncs.values()].map((sync) => sync.status());
  }

  async refresh(): Promise<void> {
    await Promise.all([...this.syncs.values()].map((sync) => sync.refresh()));
  }

  /** The registered repository that holds `path`, or that was there before it vanished. */
  async find(path: string): Promise<RepositorySync> {
    const syncs = [...this.syncs.values()];
    const exact = syncs.find(({ repository }) => path === repository.path || path === repository.gitDir);
    if (exact) return exact;
    const repository = await Repository.locate(path);
    const sync = this.syncs.get(repository.gitDir);
    if (sync) return sync;
    throw new DhtError(
      'not-registered',
      `${repository.path} is not registered; run "git dht register" in it`,
    );
  }

  add(repository: Repository): RepositorySync {
    const { gitDir } = repository;
    const known = this.syncs.get(gitDir);
    if (known) return known;
    const settings = { paused: false, branches: [] };
    writeState(this.services.home, [...this.registrations(), { gitDir, ...settings }]);
    this.services.log(`${repository.path}: registered`);
    return this.start(repository, settings);
  }

  async remove(sync: RepositorySync): Promise<void> {
    const { gitDir, path } = sync.repository;
    const others = this.registrations().filter((entry) => entry.gitDir !== gitDir);
    writeState(this.services.home, others);
    this.syncs.delete(gitDir);
    this.services.log(`${path}: unregistered`);
    this.services.emit({ type: 'unregistered', gitDir });
    await sync.close();
    sync.journal.discard();
    await ObservedHistory.discard(this.services.home, sync.repository);
  }

  configure(sync: RepositorySync, change: Partial<Settings>): Promise<void> {
    const changed = this.registrations().map((entry) =>
      entry.gitDir === sync.repository.gitDir ? { ...entry, ...change } : entry,
    );
    writeState(this.services.home, changed);
    sync.settings = { ...sync.settings, ...change };
    return sync.refresh();
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await Promise.all([...this.syncs.values()].map((sync) => sync.close()));
  }

  private refreshSome(): void {
    const { size } = this.syncs;
    const turns = size > ALWAYS_REFRESHED ? Math.ceil(size / REFRESHED_AT_ONCE) : 1;
    const round = this.rounds++;
    for (const [at, sync] of [...this.syncs.values()].entries())
      if ((at + round) % turns === 0 || sync.attended) void sync.refresh();
  }

  private registrations(): Registration[] {
    return [...this.syncs].map(([gitDir, sync]) => ({ gitDir, ...sync.settings }));
  }

  private start(repository: Repository, settings: Settings): RepositorySync {
    const sync = new RepositorySync(repository, settings, this.services);
    this.syncs.set(repository.gitDir, sync);
    void sync.refresh();
    return sync;
  }
}

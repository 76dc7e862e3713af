import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import type { AgentEvent, PrefetchResult, RepositoryStatus } from '../client/api.ts';
import type { GitConfig } from '../git/config.ts';
import type { Repository } from '../git/repository.ts';
import { Forecaster } from '../inspect/forecast/forecaster.ts';
import { ActivityLog } from '../inspect/team/activity-log.ts';
import { describePushes } from '../inspect/team/pushes.ts';
import { Team } from '../inspect/team/team.ts';
import { branchFilter } from '../prefetch/plan.ts';

/** The caches of this many repositories are kept, each until it has not been used for IDLE_MS. */
const MAX_KEPT = 32;
const IDLE_MS = 30 * 60_000;
/** A subscription that has been live for this long has caught up, so a later prefetch follows its push at once. */
const CATCH_UP_MS = 10_000;

/** What the agent knows about the branches of one repository's remotes. */
export interface TeamState {
  team: Team;
  forecaster: Forecaster;
  activity: ActivityLog;
}

interface TeamsOptions {
  home: string;
  emit: (event: AgentEvent) => void;
  /** Gives nothing for a repository that is not registered. */
  statusOf: (gitDir: string) => RepositoryStatus | undefined;
}

/** Makes each repository's `TeamState` when it is first needed, and records the pushes that prefetches reveal. */
export class Teams {
  private readonly recordMutex = pLimit(1);
  /** By repository and remote, when it became live, when it was last prefetched, and with which branch patterns. */
  private readonly contacts = new Map<
    string,
    { liveSince?: number; lastSuccess?: number; branches?: string[] }
  >();
  private readonly states = new LRUCache<string, TeamState>({
    max: MAX_KEPT,
    ttl: IDLE_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  });

  constructor(private readonly options: TeamsOptions) {}

  of(repository: Repository): TeamState {
    const { gitDir } = repository;
    const known = this.states.get(gitDir);
    if (known) return known;
    const { home, emit, statusOf } = this.options;
    const activity = new ActivityLog(home, gitDir, () => emit({ type: 'activity', gitDir }));
    const team = new Team(repository, {
      home,
      status: () => statusOf(gitDir),
      pushes: () => activity.pushes,
      onChange: () => emit({ type: 'incoming', gitDir }),
    });
    const state = { team, forecaster: new Forecaster(team, home), activity };
    this.states.set(gitDir, state);
    return state;
  }

  /** Unlike `of`, this neither makes a state nor keeps one for longer. */
  peek(gitDir: string): Team | undefined {
    return this.states.peek(gitDir)?.team;
  }

  /** Must be given each status of a registered repository. */
  noteStatus({ gitDir, remotes, branches }: RepositoryStatus): void {
    for (const { name, state, plain, lastSuccess } of remotes) {
      const key = `${gitDir} ${name}`;
      const before = this.contacts.get(key);
      const liveSince = state === 'live' && !plain ? (before?.liveSince ?? Date.now()) : undefined;
      const isUnchanged = before && before.lastSuccess === lastSuccess;
      this.contacts.set(key, { liveSince, lastSuccess, branches: isUnchanged ? before.branches : branches });
    }
  }

  /** Must be called before the status that follows the prefetch is noted. */
  record(
    repository: Repository,
    config: GitConfig,
    result: PrefetchResult,
    signal: AbortSignal,
  ): Promise<void> {
    const {
      liveSince = Infinity,
      lastSuccess,
      branches = [],
    } = this.contacts.get(`${repository.gitDir} ${result.remote}`) ?? {};
    const since = lastSuccess && Date.now() - liveSince > CATCH_UP_MS ? Date.now() : lastSuccess;
    const isSelected = branchFilter(this.options.statusOf(repository.gitDir)?.branches ?? []);
    return this.recordMutex(async () => {
      const pushes = await describePushes(result, {
        store: this.of(repository).team.store,
        config,
        since,
        isSelected,
        wasSelected: branchFilter(branches),
        signal,
      });
      signal.throwIfAborted();
      const { team, activity } = this.of(repository);
      activity.add(pushes);
      // A push of old commits makes its branch active, and a force push changes what is incoming.
      const isOld = ({ at }: { at: number }): boolean => Date.now() - at > 3_600_000;
      const tips = await team.store.read(
        pushes.flatMap(({ newId }) => newId ?? []),
        signal,
      );
      if ([...tips.values()].some(isOld) || pushes.some(({ kind }) => kind === 'forced')) team.changed();
    });
  }

  /** Deletes what was recorded about a repository that is no longer registered. */
  discard(repository: Repository): void {
    this.of(repository).activity.discard();
    this.states.delete(repository.gitDir);
    for (const key of this.contacts.keys())
      if (key.startsWith(`${repository.gitDir} `)) this.contacts.delete(key);
  }
}

// `git fetch` fetches into a submodule only for the commits that no ref reached before. It would skip those that
// refs/prefetch/ reaches. So a prefetched ref moves only once the initialised submodules have what its commits name.
import pLimit from 'p-limit';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import { GitConfig } from '../git/config.ts';
import { unreachableCommits } from '../git/objects.ts';
import { mergeOwnPacks } from '../git/packs.ts';
import { Quarantine } from '../git/quarantine.ts';
import { canPoll, readRemotes } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { fromLines, toLines } from '../git/run.ts';
import { changedGitlinks, findSubmodules, worktreesWithSubmodules } from '../git/submodules.ts';
import { stopsRetries } from '../remote/connection.ts';
import { rateLimited } from '../remote/discovery.ts';
import { Journal } from './journal.ts';
import type { PlannedChange } from './plan.ts';
import { gitSource, listRemote, parseListing, RATE_LIMITS } from './poller/plain-remote.ts';
import type { RemoteContext } from './poller/plain-remote.ts';
import { prefetch, type Destination, type PrefetchJob, type RunOptions } from './prefetch.ts';
import { removeOrphanedRefs } from './stray-refs.ts';

/** A submodule is prefetched only for the superproject's sake, so its state lasts as long as that one's. */
interface Submodule {
  destination: Destination;
  /** Wrong credentials are sent again only when the user asks for a prefetch. */
  refusal?: DhtError;
}

export function newDestination(repository: Repository, home: string): Destination {
  const submodules = new SubmodulePrefetcher(home);
  return {
    repository,
    home,
    journal: new Journal(home, repository.gitDir),
    exclusively: pLimit(1),
    prepareSubmodules: (job, changes) => submodules.prepare(job, changes),
    unnamedTips: new Map(),
  };
}

/** An agent that was killed may have left quarantines, and packs that the journal does not list. */
export async function recover({ repository, home, journal }: Destination): Promise<void> {
  const kept = await Quarantine.sweep(repository, home);
  if (kept.length > 0) journal.packs = [...journal.packs, ...kept];
}

/** Prefetches into the submodules of one repository, with git, whatever kind their remotes are. */
class SubmodulePrefetcher {
  private readonly submodules = new Map<string, Submodule>();

  constructor(private readonly home: string) {}

  async prepare(job: PrefetchJob, changes: PlannedChange[]): Promise<Map<RefName, string>> {
    const { repository, config, signal } = job;
    const recurses = config.flag('fetch.recursesubmodules') ?? config.flag('submodule.recurse') ?? true;
    const tips = changes.flatMap(({ newId }) => newId ?? []);
    const worktrees = recurses && tips.length > 0 ? await worktreesWithSubmodules(repository) : [];
    if (worktrees.length === 0) return new Map();
    const args = ['rev-list', '--parents', '--topo-order', '--reverse', '--stdin', '--not', '--all'];
    const history = fromLines(await repository.git(args, { input: toLines(tips), signal })).map((line) =>
      line.split(' '),
    );
    const commits = history.map(([commit]) => commit);

    /** For each new commit that must stay without a ref, why. */
    const waiting = new Map<ObjectId, string>();
    const links = await changedGitlinks(repository, commits, signal).catch((error: unknown) => {
      if (!config.partial || !hasReason(error, 'git-failed')) throw error;
      const isInitialised = config.entries.some(([key]) => /^submodule\..+\.url$/s.test(key));
      const cause = 'this clone lacks the trees that tell whether a submodule has changed';
      for (const commit of isInitialised ? commits : []) waiting.set(commit, cause);
      return [];
    });
    for (const path of new Set(links.map((link) => link.path))) {
      const own = links.filter((link) => link.path === path);
      const { copies, inaccessible } = await findSubmodules(
        repository,
        worktrees,
        own[own.length - 1],
        signal,
      );
      for (const { commit } of inaccessible ? own : [])
        waiting.set(commit, `it changes the submodule ${path}, which git cannot access`);
      for (const copy of copies) {
        const { missing, cause } = await this.obtain(
          copy,
          own.map(({ id }) => id),
          job,
        );
        for (const { commit, id } of own)
          if (missing.has(id)) waiting.set(commit, `the submodule ${path} lacks ${id} (${cause})`);
      }
    }
    for (const [commit, ...parents] of history) {
      const cause = parents.map((parent) => waiting.get(parent)).find(Boolean);
      if (cause && !waiting.has(commit)) waiting.set(commit, cause);
    }
    const held = changes.filter(({ newId }) => newId && waiting.has(newId));
    return new Map(
      held.map(({ name, newId }) => [name, `${waiting.get(newId!)}, so it is left to "git fetch"`]),
    );
  }

  /** Prefetches into a submodule until its refs reach `ids`. Returns those that they still do not, and why. */
  private async obtain(
    repository: Repository,
    ids: ObjectId[],
    job: RunOptions,
  ): Promise<{ missing: Set<ObjectId>; cause: string }> {
    const { signal, onProgress } = job;
    let missing = new Set(ids);
    let cause = 'no branch of its remote has that commit';
    try {
      const config = await GitConfig.read(repository);
      missing = await unreachableCommits(repository, ids, signal);
      const remotes = readRemotes(config).filter((remote) => canPoll(remote, config));
      if (remotes.length === 0) cause = 'it has no remote that the agent can poll';
      for (const remote of remotes.sort(
        (a, b) => Number(b.name === 'origin') - Number(a.name === 'origin'),
      )) {
        if (missing.size === 0) break;
        await this.prefetch({ repository, config, remote }, { signal, onProgress });
        missing = await unreachableCommits(repository, [...missing], signal);
      }
    } catch (error) {
      signal.throwIfAborted();
      cause = DhtError.from(error).message;
    }
    return { missing, cause };
  }

  private async prefetch(target: RemoteContext, options: RunOptions): Promise<void> {
    const { repository, config, remote } = target;
    const { home } = this;
    const { signal } = options;
    let submodule = this.submodules.get(repository.gitDir);
    if (!submodule) {
      submodule = { destination: newDestination(repository, home) };
      await recover(submodule.destination);
      this.submodules.set(repository.gitDir, submodule);
    }
    const { destination, refusal } = submodule;
    // Only a prefetch that the user has asked for shows its progress.
    const waitMs = RATE_LIMITS.remainingMs(remote.url);
    if (!options.onProgress && waitMs > 0) throw rateLimited(withoutCredentials(remote.url), waitMs, '');
    if (!options.onProgress && refusal) throw refusal;
    submodule.refusal = undefined;
    const listing = await listRemote(target, signal).catch((error: DhtError) => {
      if (stopsRetries(error)) submodule.refusal = error;
      throw error;
    });
    await removeOrphanedRefs(repository, config);
    destination.journal.recordSuccess(remote.name);
    const job = { ...destination, ...target, ...options, paused: false, branches: [] };
    await prefetch(job, gitSource(job, parseListing(listing, config.hash)));
    await mergeOwnPacks(repository, config, destination.journal, { home, signal });
  }
}

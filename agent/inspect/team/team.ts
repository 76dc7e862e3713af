import pLimit from 'p-limit';
import { decodeText } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { BRANCHES } from '../../../shared/git/ref-name.ts';
import type { RepositoryStatus } from '../../client/api.ts';
import type { Push, TeamBranch } from '../../client/team-api.ts';
import { GitConfig } from '../../git/config.ts';
import type { Repository } from '../../git/repository.ts';
import { treelessRemote } from '../../git/treeless.ts';
import type { Head, Worktree } from '../../git/worktree.ts';
import { shortName } from '../upstreams.ts';
import { brief, CommitStore, type Commit, type OwnCommits } from './commit-store.ts';
import { listBranches, type BranchListing, type RemoteBranch } from './remote-branches.ts';
import { SquashMerges } from './squash-merges.ts';

/** The Git setting for the number of days without a commit or a push after which a branch is stale. */
const ACTIVE_DAYS = 'dht.activeDays';
const DEFAULT_ACTIVE_DAYS = 30;
/** Only this many topics count as active, the newest first. */
const MAX_ACTIVE = 1000;
const DAY_MS = 86_400_000;

/** A remote's branch that has commits which the current branch lacks. */
export interface UnmergedBranch {
  summary: TeamBranch;
  commits: OwnCommits;
  /** True for a topic whose commits the user has all written. */
  isOwn: boolean;
  /** True if a local branch tracks it, or has its name. */
  isLocal: boolean;
}

/** The remotes' branches as seen from one HEAD. */
export interface Comparison {
  config: GitConfig;
  head: Head;
  /** The current branch's short name. */
  branch?: string;
  upstream?: RemoteBranch;
  /** The upstream, then the default branches, then the topics with the newest first. */
  branches: UnmergedBranch[];
  stale: number;
  /** The user's work is what differs from these commits. */
  workBases: ObjectId[];
}

export interface TeamOptions {
  home: string;
  /** Gives nothing while the repository is not registered. */
  status: () => RepositoryStatus | undefined;
  /** The recorded pushes, with the newest first. */
  pushes: () => Push[];
  /** It is called once when a listing that a client has seen becomes outdated. */
  onChange: () => void;
}

type Listing = BranchListing & { config: GitConfig; comparisons: Map<string, Comparison> };

/**
 * Compares the branches of one repository's remotes with the user's. It does nothing until it is asked, and then
 * keeps each comparison until refs move. `check` must be called regularly for `onChange` to follow a fetch or a commit.
 */
export class Team {
  readonly store: CommitStore;
  private readonly squashMerges: SquashMerges;
  private readonly mutex = pLimit(1);
  private current: Listing | undefined;
  private config: GitConfig | undefined;

  constructor(
    readonly repository: Repository,
    private readonly options: TeamOptions,
  ) {
    this.store = new CommitStore(repository);
    this.squashMerges = new SquashMerges(this.store);
  }

  /** Whether a client is waiting to be told of the next change. */
  get watched(): boolean {
    return this.current !== undefined;
  }

  check(): void {
    if (this.current?.isStale()) this.changed();
  }

  changed(): void {
    if (!this.current) return;
    this.current = undefined;
    this.options.onChange();
  }

  listing(signal: AbortSignal): Promise<BranchListing & { config: GitConfig }> {
    return this.mutex(() => this.list(signal));
  }

  /** With `all`, no topic is stale for its age. */
  compare(worktree: Worktree, signal: AbortSignal, all = false): Promise<Comparison> {
    return this.mutex(async () => {
      const listing = await this.list(signal);
      const head = await worktree.head(listing.local);
      // A branch also becomes stale without any change of refs.
      const key = `${head.ref} ${head.id} ${all} ${Math.floor(Date.now() / DAY_MS)}`;
      const comparison = listing.comparisons.get(key) ?? (await this.measure(listing, head, all, signal));
      listing.comparisons.set(key, comparison);
      return comparison;
    });
  }

  private async list(signal: AbortSignal): Promise<Listing> {
    this.check();
    if (this.current) return this.current;
    if (!this.config || this.config.isStale()) this.config = await GitConfig.read(this.repository);
    const { config } = this;
    const listing = await listBranches(this.repository, config, this.options.status, signal);
    return (this.current = { ...listing, config, comparisons: new Map() });
  }

  private async measure(
    listing: Listing,
    head: Head,
    all: boolean,
    signal: AbortSignal,
  ): Promise<Comparison> {
    const { store } = this;
    const { config, local } = listing;
    const upstream = head.ref ? listing.branches.get(local.get(head.ref)?.upstream ?? '') : undefined;
    const tips = await store.read(
      [...listing.branches.values()].map(({ id }) => id),
      signal,
    );
    const trunks = [...new Set([upstream, ...listing.defaults])].flatMap((each) =>
      each && tips.has(each.id) ? each : [],
    );
    const others = [...listing.branches.values()].filter(
      (each) => tips.has(each.id) && !trunks.includes(each),
    );
    const active = this.newest(others, tips, all ? Infinity : activeDays(config));
    const mine = head.id ? [head.id] : [];
    const defaults = listing.defaults.filter(({ id }) => tips.has(id)).map(({ id }) => id);

    const email = (config.get('author.email') ?? config.get('user.email'))?.toLowerCase() ?? '';
    const tracked = new Set([...local].flatMap(([name, { upstream }]) => [name, upstream]));
    const describe = (
      branch: RemoteBranch,
      role: TeamBranch['role'],
      commits: OwnCommits,
    ): UnmergedBranch => {
      const { remote, tracking, source, id, fetched } = branch;
      const names = { remote, name: shortName(tracking), source: decodeText(source) };
      return {
        summary: {
          ...names,
          role,
          tip: brief(tips.get(id)!),
          fetched,
          bases: commits.bases,
          commits: commits.count,
        },
        commits,
        isOwn: role === 'topic' && commits.authors.size === 1 && commits.authors.has(email),
        isLocal: tracked.has(tracking) || tracked.has(source),
      };
    };

    const branches: UnmergedBranch[] = [];
    for (const trunk of trunks) {
      const [commits] = await store.own([trunk.id], mine, signal);
      if (commits.count === 0 || (trunk !== upstream && (await this.isOutrun(trunk, trunks, signal))))
        continue;
      branches.push(describe(trunk, trunk === upstream ? 'upstream' : 'default', commits));
    }
    const ranges = await store.own(
      active.map(({ id }) => id),
      [...mine, ...trunks.map(({ id }) => id)],
      signal,
    );
    // A topic with an unrelated history, such as gh-pages, is never merged.
    const unmerged = new Set(ranges.filter(({ count, bases }) => count > 0 && bases.length > 0));
    const topics = [...unmerged].map((range) => ({ ...range, at: tips.get(range.tip)!.at }));
    const source = { home: this.options.home, repository: this.repository, config };
    const squashed = await this.squashMerges.find(
      treelessRemote(config) ? [] : topics,
      defaults,
      source,
      signal,
    );
    for (const [at, branch] of active.entries())
      if (unmerged.has(ranges[at]) && !squashed.has(branch.id))
        branches.push(describe(branch, 'topic', ranges[at]));

    const workBases = head.id ? await this.findWorkBases(head.id, defaults, upstream?.id, email, signal) : [];
    const branch = head.ref?.startsWith(BRANCHES) ? shortName(head.ref) : undefined;
    return { config, head, branch, upstream, branches, stale: others.length - active.length, workBases };
  }

  /** The branches with a commit or a push in the last `days`, the newest first. */
  private newest(branches: RemoteBranch[], tips: Map<ObjectId, Commit>, days: number): RemoteBranch[] {
    const pushed = new Map(
      this.options
        .pushes()
        .toReversed()
        .map(({ name, at }) => [name, at]),
    );
    const since = Date.now() - days * DAY_MS;
    return branches
      .map((branch) => ({
        branch,
        at: Math.max(tips.get(branch.id)!.at, pushed.get(shortName(branch.tracking)) ?? 0),
      }))
      .filter(({ at }) => at >= since)
      .sort((a, b) => b.at - a.at)
      .slice(0, MAX_ACTIVE)
      .map(({ branch }) => branch);
  }

  /** Whether another of `trunks` holds all of this default branch, as the upstream repository does for a fork. */
  private async isOutrun(
    branch: RemoteBranch,
    trunks: RemoteBranch[],
    signal: AbortSignal,
  ): Promise<boolean> {
    const earlier = trunks.slice(0, trunks.indexOf(branch));
    const others = trunks.filter((other) => other.id !== branch.id || earlier.includes(other));
    if (others.length === 0) return false;
    return (
      (
        await this.store.own(
          [branch.id],
          others.map(({ id }) => id),
          signal,
        )
      )[0].count === 0
    );
  }

  /** The commits of a shared upstream, such as a release branch, are not the user's work unless some are by the user. */
  private async findWorkBases(
    head: ObjectId,
    defaults: ObjectId[],
    upstream: ObjectId | undefined,
    email: string,
    signal: AbortSignal,
  ): Promise<ObjectId[]> {
    const excluded = [...defaults];
    if (upstream) {
      const isShared =
        defaults.length === 0 || !(await this.store.own([upstream], defaults, signal))[0].authors.has(email);
      if (isShared) excluded.push(upstream);
    }
    const bases = excluded.length > 0 ? (await this.store.own([head], excluded, signal))[0].bases : [];
    return bases.length > 0 ? bases : [head];
  }
}

function activeDays(config: GitConfig): number {
  const text = config.get(ACTIVE_DAYS.toLowerCase());
  if (text === undefined) return DEFAULT_ACTIVE_DAYS;
  if (/^\d+$/.test(text)) return Number(text);
  const message = `the Git setting ${ACTIVE_DAYS} is "${text}"; set it to a whole number of days`;
  throw new DhtError('invalid-setting', message, { setting: ACTIVE_DAYS });
}

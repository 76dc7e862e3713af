import pLimit from 'p-limit';
import { decodeText } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { Result } from '../client/api.ts';
import type { IncomingBranch, Page } from '../client/browse-api.ts';
import type { GitConfig } from '../git/config.ts';
import { stampRefs } from '../git/ref-stamps.ts';
import { prefetchName, trackingName } from '../git/refs.ts';
import { matchPattern, readRemotes, trackingPrefix } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { fromLines, toLines } from '../git/run.ts';
import { listCheckouts } from '../git/worktree.ts';
import { countMove } from './commits.ts';
import type { CommitStore } from './team/commit-store.ts';
import { defaultBranchCandidates } from './team/remote-branches.ts';
import { shortName } from './upstreams.ts';

/** A prefetched ref that differs from its remote-tracking ref. */
interface Candidate {
  remote: string;
  tracking: RefName;
  oldId?: ObjectId;
  newId: ObjectId;
  /** The remote's default branch. */
  trunk?: ObjectId;
}

interface Listing {
  /** A listing that has not started is waiting for an earlier one, and so cannot be out of date. */
  started?: boolean;
  isStale?: () => boolean;
  candidates: Promise<Candidate[]>;
}

type Divergence = Pick<IncomingBranch, 'base' | 'commits' | 'dropped'>;

const MAX_MEASURES = 5000;

/**
 * Lists the branches of one repository that `git fetch` would move without a download. It does nothing until `page`
 * is called. It then caches the listing until refs move, calls `onChange` once, and waits for the next `page`.
 */
export class UnfetchedBranches {
  private listing: Listing | undefined;
  private readonly measures = new Map<string, Promise<Divergence>>();
  private readonly processLimit = pLimit(4);
  private readonly listingMutex = pLimit(1);

  constructor(
    private readonly repository: Repository,
    private readonly store: () => CommitStore,
    private readonly signal: AbortSignal,
    private readonly onChange: () => void,
  ) {}

  /** Whether a client is waiting to be told of the next change. */
  get watched(): boolean {
    return this.listing !== undefined;
  }

  /** Reports a change, once, if refs have moved since the last answer. */
  check(): void {
    if (this.listing?.isStale?.()) this.changed();
  }

  changed(): void {
    if (!this.listing?.started) return;
    this.listing = undefined;
    this.onChange();
  }

  async page(config: GitConfig, { skip = 0, limit }: Page): Promise<Result<'incomingBranches'>> {
    this.check();
    const listing = (this.listing ??= this.list(config));
    const candidates = await listing.candidates.catch((error: unknown) => {
      if (this.listing === listing) this.listing = undefined;
      throw error;
    });
    if (this.measures.size > MAX_MEASURES) this.measures.clear();
    const branches: IncomingBranch[] = [];
    let seen = 0;
    while (seen < candidates.length && branches.length < skip + limit) {
      const batch = candidates.slice(seen, seen + skip + limit - branches.length);
      seen += batch.length;
      await this.walkNewBranches(batch);
      branches.push(...(await Promise.all(batch.map((candidate) => this.describe(candidate)))).flat());
    }
    return { branches: branches.slice(skip), total: branches.length + candidates.length - seen };
  }

  private list(config: GitConfig): Listing {
    const destinations = readRemotes(config).flatMap(({ name, refspecs }) =>
      refspecs
        .filter(({ destination }) => destination.startsWith('refs/'))
        .map(({ destination }) => ({ remote: name, destination })),
    );
    const folders = [
      ...new Set(destinations.map(({ destination }) => destination.replace(/\/[^/]*(\*.*)?$/s, ''))),
    ].flatMap((folder) => [folder, prefetchName(`${folder}/`)].map(decodeText));
    const read = async (): Promise<Candidate[]> => {
      listing.started = true;
      listing.isStale = await stampRefs(this.repository.gitDir, folders);
      if (folders.length === 0) return [];
      const args = ['for-each-ref', '--format=%(refname) %(objectname) %(symref)', '--', ...folders];
      const lines = fromLines(await this.repository.git(args, { signal: this.signal }));
      const records = lines.map((line) => line.split(' '));
      const refs = new Map(records.map(([name, id]) => [name, id]));
      const trunks = new Map(
        destinations.map(({ remote }) => {
          const head = records.find(([name]) => name === `${trackingPrefix(remote)}HEAD`)?.[2];
          const names = defaultBranchCandidates(remote, config, head).flatMap((name) => [
            prefetchName(name),
            name,
          ]);
          return [remote, names.map((name) => refs.get(name)).find(Boolean)];
        }),
      );
      const found: Candidate[] = [];
      for (const [name, newId] of refs) {
        const tracking = trackingName(name);
        const oldId = refs.get(tracking);
        if (oldId === newId) continue;
        const match = destinations.find(
          ({ destination }) => matchPattern(destination, tracking) !== undefined,
        );
        if (!match) continue;
        found.push({ remote: match.remote, tracking, oldId, newId, trunk: trunks.get(match.remote) });
      }
      return this.order(found);
    };
    const listing: Listing = { candidates: this.listingMutex(read) };
    return listing;
  }

  /** Sorts the upstreams of checked-out branches first, then by date. It drops the refs that are not commits. */
  private async order(candidates: Candidate[]): Promise<Candidate[]> {
    if (candidates.length === 0) return [];
    const { repository, signal } = this;
    const input = toLines(new Set(candidates.map(({ newId }) => newId)));
    const newestFirst = fromLines(
      await repository.git(['rev-list', '--no-walk', '--stdin'], { input, signal }),
    );
    const ranks = new Map(newestFirst.map((id, rank) => [id, rank]));
    const upstreams = new Set((await listCheckouts(repository, signal)).map(({ upstream }) => upstream));
    const rank = ({ tracking, newId }: Candidate): number =>
      upstreams.has(tracking) ? -1 : ranks.get(newId)!;
    return candidates.filter(({ newId }) => ranks.has(newId)).sort((a, b) => rank(a) - rank(b));
  }

  /** Returns nothing if the user has fetched or pushed past the prefetched ref, as happens while the agent is paused. */
  private async describe(candidate: Candidate): Promise<IncomingBranch[]> {
    const { remote, tracking, oldId, newId } = candidate;
    const measure = await this.measure(candidate);
    if (oldId && measure.commits === 0) return [];
    if (measure.dropped > 0 && (await this.wasFetched(candidate))) return [];
    return [{ remote, name: shortName(tracking), oldId, newId, ...measure }];
  }

  private async wasFetched({ tracking, newId }: Candidate): Promise<boolean> {
    const args = ['rev-list', '--walk-reflogs', '--max-count=100', '--stdin'];
    const options = { input: `${tracking}\n`, signal: this.signal };
    return (await this.processLimit(() => this.repository.git(args, options))).includes(newId);
  }

  /** One walk serves all new branches of a remote, and `measure` then finds each in the store's cache. */
  private async walkNewBranches(batch: Candidate[]): Promise<void> {
    const fresh = batch.filter(({ oldId }) => !oldId);
    for (const trunk of new Set(fresh.map((each) => each.trunk))) {
      const tips = fresh.filter((each) => each.trunk === trunk).map(({ newId }) => newId);
      await this.store().own(tips, trunk ? [trunk] : [], this.signal);
    }
  }

  private async measure({ oldId, newId, trunk }: Candidate): Promise<Divergence> {
    const { repository, signal, measures } = this;
    if (!oldId) {
      const [{ bases, count }] = await this.store().own([newId], trunk ? [trunk] : [], signal);
      return { base: bases.at(0), commits: count, dropped: 0 };
    }
    const key = `${oldId} ${newId}`;
    let measure = measures.get(key);
    if (measure) return measure;
    measure = this.processLimit(async () => ({
      base: oldId,
      ...(await countMove(repository, { from: oldId, to: newId }, signal)),
    }));
    measures.set(key, measure);
    measure.catch(() => measures.delete(key));
    return measure;
  }
}

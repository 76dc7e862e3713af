import { createHash } from 'node:crypto';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { mergeAll, type MergePair } from '../../git/merge-tree.ts';
import { batchCheck } from '../../git/objects.ts';
import { fromLines, toLines } from '../../git/run.ts';
import { ScratchRepository, type ScratchSource } from '../../git/scratch.ts';
import { ChangeSet } from './change-set.ts';
import type { CommitStore, OwnCommits } from './commit-store.ts';

/** This many of the default branches' newest commits are searched. */
const MAX_SEARCHED = 20_000;
/** A branch is merged with at most this many of the commits that changed its files. */
const MAX_CANDIDATES = 20;
const CLOCK_SKEW_MS = 86_400_000;
const MAX_REMEMBERED = 100_000;

export type Topic = OwnCommits & { at: number };

function digestOf(parts: Iterable<string>): string {
  return createHash('sha1')
    .update([...parts].sort().join('\0'), 'latin1')
    .digest('base64');
}

const pathsDigest = ({ files }: ChangeSet): string => digestOf(files.keys());
const contentsDigest = ({ files }: ChangeSet): string =>
  digestOf([...files].map(([path, { newId, newMode }]) => `${path} ${newMode} ${newId}`));

/**
 * Finds the branches that a host has merged by squashing or rebasing, which leaves their commits unmerged for git.
 * Such a merge is a later commit of a default branch that changes the same files as the whole branch, or as its last
 * commit, and into which the branch merges without a change. What the default branch does afterwards does not matter.
 */
export class SquashMerges {
  /** The digests of the paths, and of their new contents, for each commit that has been read. */
  private readonly digests = new Map<ObjectId, { paths: string; contents: string }>();
  /** Whether a commit holds all changes of a tip, by `COMMIT TIP`. */
  private readonly results = new Map<string, boolean>();
  private searched: { key: string; since: number; commits: ObjectId[] } | undefined;

  constructor(private readonly store: CommitStore) {}

  /** Returns the tips of those `topics` that one of `defaults` holds in another form. */
  async find(
    topics: Topic[],
    defaults: ObjectId[],
    source: ScratchSource,
    signal: AbortSignal,
  ): Promise<Set<ObjectId>> {
    if (topics.length === 0 || defaults.length === 0) return new Set();
    if (this.digests.size + this.results.size > MAX_REMEMBERED) this.forget();
    const since = Math.min(...topics.map(({ at }) => at)) - CLOCK_SKEW_MS;
    const commits = await this.recentCommits(defaults, since, signal);
    await this.readDigests([...commits, ...topics.map(({ tip }) => tip)], signal);
    const byPaths = new Map<string | undefined, ObjectId[]>();
    for (const id of commits) {
      const paths = this.digests.get(id)?.paths;
      if (!byPaths.get(paths)?.push(id)) byPaths.set(paths, [id]);
    }

    const changes = await this.store.changes(topics, signal);
    const candidates = topics.map(({ tip, bases }, at) => {
      const keys = new Set([pathsDigest(changes[at]), this.digests.get(tip)?.paths]);
      const ids = changes[at].files.size > 0 ? [...keys].flatMap((key) => byPaths.get(key) ?? []) : [];
      // Equal contents need no merge, which a partial clone could not make.
      const contents = ids.length > 0 && contentsDigest(changes[at]);
      const equal = ids.find((id) => this.digests.get(id)?.contents === contents);
      if (equal) this.results.set(`${equal} ${tip}`, true);
      // The list has the newest first, and the branch's base ends the commits that can be its merge.
      const position = (id: ObjectId): number => commits.indexOf(id);
      const end = Math.min(...bases.map(position).filter((place) => place >= 0));
      return equal ? [equal] : ids.filter((id) => position(id) < end).slice(-MAX_CANDIDATES);
    });
    const pairs = topics.flatMap(({ tip }, at) => candidates[at].map((id): MergePair => [id, tip]));
    await this.tryMerges(pairs, source, signal);
    return new Set(pairs.filter((pair) => this.results.get(pair.join(' '))).map(([, tip]) => tip));
  }

  private forget(): void {
    this.digests.clear();
    this.results.clear();
  }

  private async recentCommits(defaults: ObjectId[], since: number, signal: AbortSignal): Promise<ObjectId[]> {
    const key = defaults.join();
    if (this.searched?.key === key && this.searched.since <= since) return this.searched.commits;
    const limits = [`--max-count=${MAX_SEARCHED}`, `--max-age=${Math.max(0, Math.floor(since / 1000))}`];
    const args = ['rev-list', '--no-merges', ...limits, '--stdin'];
    const commits = fromLines(await this.store.repository.git(args, { input: toLines(defaults), signal }));
    this.searched = { key, since, commits };
    return commits;
  }

  private async readDigests(ids: ObjectId[], signal: AbortSignal): Promise<void> {
    const unknown = [...new Set(ids)].filter((id) => !this.digests.has(id));
    const sets = await ChangeSet.read(
      this.store.repository,
      unknown.map((id) => [id]),
      signal,
    );
    for (const [at, set] of sets.entries())
      this.digests.set(unknown[at], { paths: pathsDigest(set), contents: contentsDigest(set) });
  }

  private async tryMerges(all: MergePair[], source: ScratchSource, signal: AbortSignal): Promise<void> {
    const pairs = all.filter((pair) => !this.results.has(pair.join(' ')));
    if (pairs.length === 0) return;
    const names = pairs.map(([commit]) => `${commit}^{tree}`);
    const trees = await batchCheck(source.repository, 'objectname', names, { signal });
    const merges = await ScratchRepository.use(source, (scratch) => mergeAll(scratch, pairs, signal));
    for (const [at, merge] of merges.entries()) {
      const holdsAll =
        !(merge instanceof DhtError) && merge.unmerged.length === 0 && merge.tree === trees[at];
      this.results.set(pairs[at].join(' '), holdsAll);
    }
  }
}

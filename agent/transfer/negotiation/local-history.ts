import { LRUCache } from 'lru-cache';
import { ignoring } from '../../../shared/errors.ts';
import { parseCommit, type Commit } from '../../../shared/git/commit.ts';
import type { HashAlgorithm, ObjectId } from '../../../shared/git/object.ts';
import { ObjectReader } from '../../git/objects.ts';
import type { Repository } from '../../git/repository.ts';
import { fromLines, toLines } from '../../git/run.ts';
import type { TransferContext } from '../exchange.ts';
import type { FrontierWalk } from './frontier.ts';

/** Makes git follow the parents that a commit names, which are the ones that the cluster knows. */
export const NO_GRAFTS = { GIT_GRAFT_FILE: '' };

/** Each time that this many loads have run, the history is evidently long, and `git rev-list` reads ahead. */
const LOADS_PER_READ_AHEAD = 24;
const FIRST_READ_AHEAD = 2048;
const MAX_READ_AHEAD = 32_768;

/** The commits and the last walk of earlier negotiations, by repository and shallow boundary. */
const cache = new LRUCache<string, { commits: Map<ObjectId, Commit>; lastWalk?: FrontierWalk }>({
  max: 64,
  maxSize: 200_000,
  sizeCalculation: ({ commits }) => commits.size + 1,
});

/** A repository's commits for one negotiation, without grafts or replace refs, and cut at the shallow boundary. */
export class LocalHistory {
  readonly objects: ObjectReader;
  lastWalk: FrontierWalk | undefined;
  private readonly key: string;
  private readonly commits: Map<ObjectId, Commit>;
  private loads = 0;
  private readAhead = FIRST_READ_AHEAD;

  /** Lends `work` a history that starts with the cached commits. Afterwards it stops git and updates the cache. */
  static async use<T>(context: TransferContext, work: (history: LocalHistory) => Promise<T>): Promise<T> {
    const { repository, config, signal } = context;
    const history = new LocalHistory(repository, config.hash, new Set(await repository.shallows()), signal);
    try {
      return await work(history);
    } finally {
      cache.set(history.key, { commits: history.commits, lastWalk: history.lastWalk });
      await history.objects.close();
    }
  }

  private constructor(
    private readonly repository: Repository,
    readonly hash: HashAlgorithm,
    private readonly shallows: ReadonlySet<ObjectId>,
    private readonly signal?: AbortSignal,
  ) {
    this.objects = new ObjectReader(repository, signal);
    this.key = [repository.gitDir, ...shallows].join('\0');
    const cached = cache.get(this.key);
    this.commits = cached?.commits ?? new Map<ObjectId, Commit>();
    this.lastWalk = cached?.lastWalk;
  }

  /** Returns a commit that has been loaded. Unless a ref reaches it, it may have been pruned since. */
  get(id: ObjectId): Commit | undefined {
    return this.commits.get(id);
  }

  /** Loads those of `ids` that are commits of the repository. */
  async load(ids: ObjectId[]): Promise<void> {
    if (++this.loads % LOADS_PER_READ_AHEAD === 0) await this.loadAncestors(ids);
    const absent = ids.filter((id) => !this.commits.has(id));
    const objects = await Promise.all(absent.map((id) => this.objects.read(id)));
    for (const [at, object] of objects.entries()) {
      if (object?.type !== 'commit') continue;
      const commit = parseCommit(object.data, this.hash);
      this.commits.set(absent[at], this.shallows.has(absent[at]) ? { ...commit, parents: [] } : commit);
    }
  }

  private async loadAncestors(ids: ObjectId[]): Promise<void> {
    const format = ['--no-commit-header', '--format=%H %ct %T %P'];
    const args = ['rev-list', `--max-count=${this.readAhead}`, ...format, '--ignore-missing', '--stdin'];
    this.readAhead = Math.min(MAX_READ_AHEAD, this.readAhead * 4);
    const options = { input: toLines(ids), env: NO_GRAFTS, signal: this.signal };
    // Git fails where a graft hides a missing parent. Reading one by one does not.
    const output = await this.repository
      .git([...args, '--encoding=none'], options)
      .catch(ignoring('INTERNAL'));
    // The boundary may have moved meanwhile, and a false root must not be cached.
    for (const [id, time, tree, ...parents] of fromLines(output ?? '').map((line) => line.split(' ')))
      if (parents[0]) this.commits.set(id, { tree, parents, time: Number(time) || 0 });
  }
}

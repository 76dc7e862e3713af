import { LRUCache } from 'lru-cache';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { CommitBrief } from '../../client/team-api.ts';
import type { Repository } from '../../git/repository.ts';
import { fromLines, toLines } from '../../git/run.ts';
import { ChangeSet } from './change-set.ts';

const MAX_SUBJECT = 200;
/** One walk lists at most this many commits. A tip with more is counted by git instead. */
const MAX_WALK = 20_000;
const MAX_LISTED = 50;

export interface Commit extends CommitBrief {
  parents: ObjectId[];
  committer: { name: string; email: string };
}

/** The commits of a tip that some other commits do not reach. */
export interface OwnCommits {
  tip: ObjectId;
  /** The best common ancestors. There are none if the histories are unrelated. */
  bases: ObjectId[];
  count: number;
  /** Each author's address in lower case, with the name. */
  authors: Map<string, string>;
  /** The commits themselves, with the newest first, unless there are more than MAX_LISTED. */
  list?: Commit[];
}

export function brief({ id, author, email, at, subject }: CommitBrief): CommitBrief {
  return { id, author, email, at, subject };
}

/** Reads commits, ranges and changes of one repository, many with each process. It caches them by their ids. */
export class CommitStore {
  private readonly commits = new LRUCache<ObjectId, Commit>({ maxSize: 100_000, sizeCalculation: () => 1 });
  private readonly ranges = new LRUCache<string, OwnCommits>({
    maxSize: 50_000,
    sizeCalculation: ({ list = [] }) => 1 + list.length,
  });
  private readonly changeSets = new LRUCache<string, ChangeSet>({
    maxSize: 300_000,
    sizeCalculation: ({ files }) => files.size + 10,
  });

  constructor(readonly repository: Repository) {}

  /** Leaves out the ids that are missing or are not commits. */
  async read(ids: ObjectId[], signal: AbortSignal): Promise<Map<ObjectId, Commit>> {
    const found = new Map(
      ids.flatMap((id) => (this.commits.has(id) ? [[id, this.commits.get(id)!] as const] : [])),
    );
    const unknown = new Set(ids.filter((id) => !found.has(id)));
    const listed =
      unknown.size > 0 ? await this.list(['--no-walk', '--ignore-missing'], unknown, signal) : [];
    for (const commit of listed) {
      this.commits.set(commit.id, commit);
      found.set(commit.id, commit);
    }
    return found;
  }

  /** The commits that `git rev-list FLAGS` lists for `revisions`, which may end with `--` and paths. */
  async list(flags: string[], revisions: Iterable<ByteString>, signal: AbortSignal): Promise<Commit[]> {
    const format = [
      '--no-commit-header',
      '--encoding=UTF-8',
      '--format=%H %P%x00%an%x00%ae%x00%cn%x00%ce%x00%ct%x00%s',
    ];
    const args = ['--literal-pathspecs', 'rev-list', ...flags, ...format, '--stdin'];
    return fromLines(await this.repository.git(args, { input: toLines(revisions), signal })).map((line) => {
      const [links, author, email, name, address, seconds, subject = ''] = decodeText(line).split('\0');
      const [id, ...parents] = links.trim().split(' ');
      const committer = { name, email: address };
      return {
        id,
        parents,
        author,
        email,
        committer,
        at: 1000 * Number(seconds),
        subject: subject.slice(0, MAX_SUBJECT),
      };
    });
  }

  /** For each of `tips`, the commits that none of `excluded` reach. */
  async own(tips: ObjectId[], excluded: ObjectId[], signal: AbortSignal): Promise<OwnCommits[]> {
    const stops = [...new Set(excluded)].sort();
    const key = (tip: ObjectId): string => `${tip} ${stops.join()}`;
    const found = new Map(tips.map((tip) => [tip, this.ranges.get(key(tip))]));
    const unknown = [...found].flatMap(([tip, range]) => (range ? [] : tip));
    const walked = unknown.length > 0 ? await this.walk(unknown, stops, signal) : [];
    for (const range of walked) {
      this.ranges.set(key(range.tip), range);
      found.set(range.tip, range);
    }
    return tips.map((tip) => found.get(tip)!);
  }

  /** For each range, what differs between its tip and any of its bases. */
  async changes(ranges: Pick<OwnCommits, 'tip' | 'bases'>[], signal: AbortSignal): Promise<ChangeSet[]> {
    const keys = ranges.map(({ tip, bases }) => bases.map((base) => `${tip} ${base}`));
    const found = new Map(keys.flat().map((key) => [key, this.changeSets.get(key)]));
    const unknown = [...found].flatMap(([key, set]) => (set ? [] : key));
    const pairs = unknown.map((key) => key.split(' '));
    const sets = await ChangeSet.read(this.repository, pairs, signal);
    for (const [at, key] of unknown.entries()) {
      this.changeSets.set(key, sets[at]);
      found.set(key, sets[at]);
    }
    return keys.map((each) => ChangeSet.union(each.map((key) => found.get(key)!)));
  }

  /** What each commit changes. A merge counts as changing nothing. */
  changesOf(commits: Commit[], signal: AbortSignal): Promise<ChangeSet[]> {
    const ranges = commits.map(({ id, parents }) => ({
      tip: id,
      bases: parents.length === 1 ? parents : [],
    }));
    return this.changes(ranges, signal);
  }

  private async walk(tips: ObjectId[], stops: ObjectId[], signal: AbortSignal): Promise<OwnCommits[]> {
    const revisions = [...tips, ...stops.map((id) => `^${id}`)];
    const listed = await this.list([`--max-count=${MAX_WALK}`], revisions, signal);
    const isComplete = listed.length < MAX_WALK;
    if (!isComplete && tips.length > 1) {
      const first = await this.walk(tips.slice(0, tips.length >> 1), stops, signal);
      return [...first, ...(await this.walk(tips.slice(tips.length >> 1), stops, signal))];
    }
    const commits = new Map(listed.map((commit) => [commit.id, commit]));
    const ranges: OwnCommits[] = [];
    for (const tip of tips) {
      const reached = new Set([tip]);
      const range: OwnCommits = { tip, bases: [], count: 0, authors: new Map() };
      for (const id of reached) {
        const commit = commits.get(id);
        if (!commit) range.bases.push(id);
        else {
          range.count++;
          range.authors.set(commit.email.toLowerCase(), commit.author);
          for (const parent of commit.parents) reached.add(parent);
        }
      }
      if (!isComplete) {
        const counted = await this.repository.git(['rev-list', '--count', '--stdin'], {
          input: toLines(revisions),
          signal,
        });
        range.count = Number(counted);
      }
      if (!isComplete || range.bases.length > 1) range.bases = await this.mergeBases(tip, stops, signal);
      if (range.count <= MAX_LISTED)
        range.list = [...reached].flatMap((id) => commits.get(id) ?? []).sort((a, b) => b.at - a.at);
      ranges.push(range);
    }
    return ranges;
  }

  private async mergeBases(tip: ObjectId, others: ObjectId[], signal: AbortSignal): Promise<ObjectId[]> {
    if (others.length === 0) return [];
    return fromLines(
      await this.repository.git(['merge-base', '--all', tip, ...others], { signal, alsoSuccess: 1 }),
    );
  }
}

import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import { ignoring } from '../../../shared/errors.ts';
import type { CommitBrief } from '../../client/team-api.ts';
import type { ScratchRepository } from '../../git/scratch.ts';
import { brief, type Commit, type CommitStore } from '../team/commit-store.ts';
import type { UnmergedBranch } from '../team/team.ts';
import type { LineRange } from './conflict-lines.ts';

/** Finds which of a branch's own commits last changed a file or some lines. If git finds none, it gives the tip. */
export class LastChanges {
  private readonly found = new LRUCache<string, CommitBrief>({ maxSize: 5000, sizeCalculation: () => 1 });
  private readonly processLimit = pLimit(4);

  constructor(private readonly store: CommitStore) {}

  /** Reads the commits of all short branches with one process, so that later questions about them need none. */
  async prepare(branches: UnmergedBranch[], signal: AbortSignal): Promise<void> {
    await this.store.changesOf(
      branches.flatMap(({ commits }) => commits.list ?? []),
      signal,
    );
  }

  async ofFile(branch: UnmergedBranch, path: ByteString, signal: AbortSignal): Promise<CommitBrief> {
    const changing = await this.commitsChanging(branch, path, signal);
    if (changing) return brief(changing.at(0) ?? branch.summary.tip);
    const commit = await this.search(branch, path, async (revisions) =>
      path.includes('\n')
        ? undefined
        : (await this.store.list(['--max-count=1'], [...revisions, '--', path], signal)).at(0),
    );
    return commit ?? branch.summary.tip;
  }

  /** A blame costs a process, and tells more than `ofFile` only if several authors have changed the file. */
  async ofLines(
    branch: UnmergedBranch,
    path: ByteString,
    { start, end }: LineRange,
    { scratch, signal }: { scratch: ScratchRepository; signal: AbortSignal },
  ): Promise<CommitBrief> {
    const changing = await this.commitsChanging(branch, path, signal);
    const authors = changing ? new Set(changing.map(({ email }) => email)) : branch.commits.authors;
    if (start === end || authors.size <= 1) return this.ofFile(branch, path, signal);
    const commit = await this.search(branch, `${path}\0${start} ${end}`, async (revisions) => {
      const args = ['blame', '--incremental', '--no-textconv', `-L${start + 1},${end}`, ...revisions];
      const blame = await scratch
        .git([...args, '--', decodeText(path)], { signal })
        .catch(ignoring('INTERNAL'));
      // Git names the newest commit first, and calls one outside the branch a boundary.
      const [first = ''] = blame?.split(/^filename /m) ?? [];
      const [id] = first.split(' ');
      return !id || /^boundary$/m.test(first) ? undefined : (await this.store.read([id], signal)).get(id);
    });
    return commit ?? this.ofFile(branch, path, signal);
  }

  /** Returns undefined for a branch that is too long to have its commits listed. */
  private async commitsChanging(
    { commits }: UnmergedBranch,
    path: ByteString,
    signal: AbortSignal,
  ): Promise<Commit[] | undefined> {
    const changes = commits.list && (await this.store.changesOf(commits.list, signal));
    return commits.list?.filter((_, at) => changes![at].files.has(path));
  }

  private async search(
    { commits }: UnmergedBranch,
    subject: string,
    find: (revisions: string[]) => Promise<Commit | undefined>,
  ): Promise<CommitBrief | undefined> {
    const revisions = [commits.tip, ...commits.bases.map((id) => `^${id}`)];
    const key = `${revisions.join()} ${subject}`;
    const commit = this.found.get(key) ?? (await this.processLimit(() => find(revisions)));
    if (commit) this.found.set(key, commit);
    return commit && brief(commit);
  }
}

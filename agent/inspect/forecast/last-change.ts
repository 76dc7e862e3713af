import { LRUCache } from 'lru-cache';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import { ignoring } from '../../../shared/errors.ts';
import type { CommitBrief } from '../../client/team-api.ts';
import type { ScratchRepository } from '../../git/scratch.ts';
import { brief, type CommitStore } from '../team/commit-store.ts';
import type { UnmergedBranch } from '../team/team.ts';
import type { LineRange } from './conflict-lines.ts';

/** Finds which of a branch's own commits last changed a file or some lines. If git finds none, it gives the tip. */
export class LastChanges {
  private readonly found = new LRUCache<string, CommitBrief>({ maxSize: 5000, sizeCalculation: () => 1 });

  constructor(private readonly store: CommitStore) {}

  ofFile(branch: UnmergedBranch, path: ByteString, signal: AbortSignal): Promise<CommitBrief> {
    return this.remember(branch, path, async (revisions) =>
      path.includes('\n') ? [] : this.store.list(['--max-count=1'], [...revisions, '--', path], signal),
    );
  }

  /** A blame costs more than the search for a file's last commit, and tells more only if a branch has several authors. */
  async ofLines(
    branch: UnmergedBranch,
    path: ByteString,
    { start, end }: LineRange,
    { scratch, signal }: { scratch: ScratchRepository; signal: AbortSignal },
  ): Promise<CommitBrief> {
    if (start === end || branch.commits.authors.size === 1) return this.ofFile(branch, path, signal);
    return this.remember(branch, `${path}\0${start} ${end}`, async (revisions) => {
      const args = ['blame', '--incremental', '--no-textconv', `-L${start + 1},${end}`, ...revisions];
      const blame = await scratch
        .git([...args, '--', decodeText(path)], { signal })
        .catch(ignoring('INTERNAL'));
      // Git names the newest commit first, and calls one outside the branch a boundary.
      const [first = ''] = blame?.split(/^filename /m) ?? [];
      if (!first || /^boundary$/m.test(first)) return [await this.ofFile(branch, path, signal)];
      return [...(await this.store.read([first.split(' ')[0]], signal)).values()];
    });
  }

  private async remember(
    { summary, commits }: UnmergedBranch,
    subject: string,
    search: (revisions: string[]) => Promise<CommitBrief[]>,
  ): Promise<CommitBrief> {
    if (commits.count === 1) return summary.tip;
    const revisions = [commits.tip, ...commits.bases.map((id) => `^${id}`)];
    const key = `${revisions.join()} ${subject}`;
    const commit = this.found.get(key) ?? brief((await search(revisions)).at(0) ?? summary.tip);
    this.found.set(key, commit);
    return commit;
  }
}

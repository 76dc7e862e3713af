import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { decodeText, type ByteString } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { Repository } from './repository.ts';
import { fromLines, runGit, type GitOptions } from './run.ts';

/** The files by which git remembers an operation that waits for the user. */
const OPERATIONS = {
  'rebase-merge': 'rebase',
  'rebase-apply': 'rebase',
  MERGE_HEAD: 'merge',
  CHERRY_PICK_HEAD: 'cherry-pick',
  REVERT_HEAD: 'revert',
};

export interface Head {
  /** Absent if HEAD is detached. */
  ref?: RefName;
  /** Absent if the branch has no commit yet. */
  id?: ObjectId;
}

export interface Checkout {
  branch: RefName;
  id: ObjectId;
  upstream: RefName;
  /** The name of the upstream's remote. */
  remote: string;
  worktree: string;
}

/** The branches that are checked out in some worktree and have an upstream. */
export async function listCheckouts(repository: Repository, signal?: AbortSignal): Promise<Checkout[]> {
  const fields = '%(refname)%00%(objectname)%00%(upstream)%00%(upstream:remotename)%00%(worktreepath)';
  const args = ['for-each-ref', `--format=%(if)%(worktreepath)%(then)${fields}%(end)`, 'refs/heads'];
  return fromLines(await repository.git(args, { signal }))
    .map((line) => line.split('\0'))
    .filter(([, , upstream]) => upstream)
    .map(([branch, id, upstream, remote, worktree]) => ({
      branch,
      id,
      upstream,
      remote: decodeText(remote),
      worktree: decodeText(worktree),
    }));
}

/** One worktree of a user's repository, or a bare repository, which has a HEAD but no `root`. */
export class Worktree {
  static async locate(path: string): Promise<Worktree> {
    const repository = await Repository.locate(path);
    const args = ['-C', path, '-c', 'safe.bareRepository=all', 'rev-parse'];
    const line = async (flag: string): Promise<string> =>
      decodeText((await runGit([...args, flag])).slice(0, -1));
    const [gitDir, inside] = await Promise.all([line('--absolute-git-dir'), line('--is-inside-work-tree')]);
    return new Worktree(repository, gitDir, inside === 'true' ? await line('--show-toplevel') : undefined);
  }

  constructor(
    readonly repository: Repository,
    /** The worktree's own Git directory, which holds its HEAD and index. */
    readonly gitDir: string,
    readonly root: string | undefined,
  ) {}

  /** The operation in progress, such as `rebase`. */
  get operation(): string | undefined {
    return Object.entries(OPERATIONS).find(([file]) => existsSync(join(this.gitDir, file)))?.[1];
  }

  git(args: string[], options?: GitOptions): Promise<ByteString> {
    const place = this.root ? ['-C', this.root, `--work-tree=${this.root}`] : [];
    return runGit([...place, `--git-dir=${this.gitDir}`, ...args], options);
  }

  /** `branches` are the values of the local branches. It starts git only for a repository with reftables. */
  async head(branches: ReadonlyMap<RefName, { id: ObjectId }>): Promise<Head> {
    const text = (await readFile(join(this.gitDir, 'HEAD'), 'latin1')).trimEnd();
    if (!text.startsWith('ref: ')) return { id: text };
    let ref: RefName = text.slice('ref: '.length);
    if (ref === 'refs/heads/.invalid')
      ref = (await this.git(['symbolic-ref', '--quiet', 'HEAD'], { alsoSuccess: 1 })).slice(0, -1);
    return ref ? { ref, id: branches.get(ref)?.id } : { id: (await this.git(['rev-parse', 'HEAD'])).trim() };
  }
}

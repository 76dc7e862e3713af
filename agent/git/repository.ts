import { existsSync } from 'node:fs';
import { readFile, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { decodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasCode, ignoring } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { fromLines, runGit, streamGit, type GitOptions } from './run.ts';

/** A user's repository, identified by its common Git directory. */
export class Repository {
  /** Finds the repository that holds `path`. All its worktrees give the same one. */
  static async locate(path: string): Promise<Repository> {
    const args = ['-C', path, 'rev-parse', '--path-format=absolute', '--git-common-dir'];
    // With safe.bareRepository=explicit, git uses a bare repository only if it is named. A path to one names it.
    if (new Repository(path).exists()) args.unshift('-c', 'safe.bareRepository=all');
    const output = await runGit(args).catch((error: Error) => {
      if (!hasCode(error, 'INTERNAL')) throw error;
      const problem = `cannot use ${path} as a Git repository: ${error.message.replace(/^.*?fatal: /, '')}`;
      throw new DhtError('not-a-git-repository', problem, { path });
    });
    return new Repository(await realpath(decodeText(output.slice(0, -1))));
  }

  /** Returns undefined for a repository that has been deleted or belongs to another user, whose configuration must be ignored. */
  static async ifTrusted(gitDir: string | undefined): Promise<Repository | undefined> {
    const repository = gitDir === undefined ? undefined : new Repository(gitDir);
    return repository?.checkOwner().then(
      () => repository,
      () => undefined,
    );
  }

  constructor(readonly gitDir: string) {}

  /** The main work tree, or the Git directory of a bare repository. */
  get path(): string {
    return basename(this.gitDir) === '.git' ? dirname(this.gitDir) : this.gitDir;
  }

  get objectFolder(): string {
    return join(this.gitDir, 'objects');
  }

  get packFolder(): string {
    return join(this.objectFolder, 'pack');
  }

  exists(): boolean {
    return existsSync(this.objectFolder) && existsSync(join(this.gitDir, 'HEAD'));
  }

  /**
   * Applies safe.directory, which git skips for a repository that is given by --git-dir. Another user may
   * have made a repository where a registered one was, and its configuration can name commands to run.
   */
  async checkOwner(): Promise<void> {
    if ((await stat(this.gitDir)).uid === process.getuid?.()) return;
    if ((await Repository.locate(this.path)).gitDir === this.gitDir) return;
    const path = this.gitDir;
    throw new DhtError('unsafe-ownership', `${path} belongs to another user; unregister it`, { path });
  }

  git(args: string[], options?: GitOptions): Promise<ByteString> {
    return runGit([`--git-dir=${this.gitDir}`, ...args], options);
  }

  stream(args: string[], options?: GitOptions): AsyncGenerator<Buffer> {
    return streamGit([`--git-dir=${this.gitDir}`, ...args], options);
  }

  /** The commits whose parents a shallow clone lacks. */
  async shallows(): Promise<ObjectId[]> {
    const text = await readFile(join(this.gitDir, 'shallow'), 'latin1').catch(ignoring('ENOENT'));
    return fromLines(text ?? '');
  }
}

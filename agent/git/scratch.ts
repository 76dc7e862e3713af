import { copyFile, mkdir, mkdtemp, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { removeFolder } from '../../platform/remove-folder.ts';
import type { ByteString } from '../../shared/bytes.ts';
import { ignoring } from '../../shared/errors.ts';
import { configQuoted } from '../../shared/format.ts';
import type { Setting } from '../client/environment.ts';
import type { GitConfig } from './config.ts';
import { Repository } from './repository.ts';
import { runDetached, type DetachedOptions, type GitOptions } from './run.ts';

/** No line of a source file looks like a conflict marker of this length. */
export const MARKER_LENGTH = 251;

/** The settings that change the result of a merge or a file's stored form. None of them names a program. */
const INHERITED =
  /^(merge\.(renames|renamelimit|directoryrenames|renormalize)|diff\.(renames|renamelimit)|core\.(autocrlf|eol|attributesfile|longpaths))$/;

export interface ScratchSource {
  home: string;
  repository: Repository;
  config: GitConfig;
  /** The work tree whose .gitattributes files apply. Nothing in it is written. */
  root?: string;
}

export const scratchFolder = (home: string): string => join(home, 'scratch');

/**
 * A temporary repository in the agent's home that reads a user's objects and writes only its own. Git sees neither
 * the user's configuration nor the user's index there. So no hook, merge driver, filter or textconv program can run,
 * whatever the attributes name, and built-in attributes such as `merge=union` still apply.
 */
export class ScratchRepository extends Repository {
  /** Runs `work` in a new scratch repository, and then deletes that. */
  static async use<T>(source: ScratchSource, work: (scratch: ScratchRepository) => Promise<T>): Promise<T> {
    await mkdir(scratchFolder(source.home), { recursive: true, mode: 0o700 });
    const scratch = new ScratchRepository(await mkdtemp(join(scratchFolder(source.home), 'git-')), source);
    try {
      await scratch.initialize();
      return await work(scratch);
    } finally {
      await removeFolder(scratch.gitDir);
    }
  }

  private constructor(
    gitDir: string,
    private readonly source: ScratchSource,
  ) {
    super(gitDir);
  }

  override git(args: string[], options?: GitOptions): Promise<ByteString> {
    return super.git([...this.place, ...args], this.isolated(options));
  }

  override stream(args: string[], options?: GitOptions): AsyncGenerator<Buffer> {
    return super.stream([...this.place, ...args], this.isolated(options));
  }

  /** Runs a command that uses the network, in the scratch repository's folder. Without GIT_DIR, it can open others too. */
  runDetached(args: string[], options: DetachedOptions): ReturnType<typeof runDetached> {
    const { env = {}, settings } = this.isolated(options);
    return runDetached(['-C', this.gitDir, ...args], {
      ...options,
      env,
      settings,
    });
  }

  private get place(): string[] {
    const { root } = this.source;
    return root ? ['-C', root, `--work-tree=${root}`] : [];
  }

  private isolated(options: GitOptions = {}): GitOptions {
    const inherited: Setting[] = this.source.config.entries.filter(([key]) => INHERITED.test(key));
    const env = { GIT_CONFIG_GLOBAL: join(this.gitDir, 'no-config'), GIT_CONFIG_NOSYSTEM: '1' };
    return {
      ...options,
      env: { ...env, ...options.env },
      settings: [...inherited, ...(options.settings ?? [])],
    };
  }

  private async initialize(): Promise<void> {
    const { repository, config, root } = this.source;
    const own = (name: string): string => join(this.gitDir, name);
    const users = (name: string): string => join(repository.gitDir, name);
    await Promise.all(['refs', 'info', 'objects/info'].map((name) => mkdir(own(name), { recursive: true })));
    const attributes = (await readFile(users('info/attributes'), 'latin1').catch(ignoring('ENOENT'))) ?? '';
    const core = `[core]\nrepositoryformatversion = 1\nbare = ${!root}\nfsync = none\ncompression = 1\n`;
    await Promise.all([
      writeFile(own('HEAD'), 'ref: refs/heads/work\n'),
      writeFile(own('config'), `${core}[extensions]\nobjectformat = ${config.hash.name}\n`),
      writeFile(own('objects/info/alternates'), `${configQuoted(repository.objectFolder)}\n`),
      writeFile(own('info/attributes'), `${attributes}\n* conflict-marker-size=${MARKER_LENGTH}\n`, 'latin1'),
      copyFile(users('shallow'), own('shallow')).catch(ignoring('ENOENT')),
    ]);
  }
}

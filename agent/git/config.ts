import { statSync } from 'node:fs';
import { homedir, userInfo } from 'node:os';
import { join } from 'node:path';
import { decodeText } from '../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../shared/git/object.ts';
import type { Repository } from './repository.ts';
import { disableHook, NO_REPOSITORY, runGit } from './run.ts';

/** A string that changes whenever the file does. */
export function stamp(path: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path);
    return `${ino} ${size} ${mtimeMs} ${ctimeMs}`;
  } catch {
    return 'absent';
  }
}

/** Where Git looks for the user's configuration. These files are checked for changes even while absent or empty. */
function userFiles(): string[] {
  const { GIT_CONFIG_GLOBAL, XDG_CONFIG_HOME } = process.env;
  if (GIT_CONFIG_GLOBAL !== undefined) return [GIT_CONFIG_GLOBAL];
  return [join(XDG_CONFIG_HOME || join(homedir(), '.config'), 'git/config'), join(homedir(), '.gitconfig')];
}

/** A snapshot of Git's configuration. Keys are as `git config --list` prints them. */
export class GitConfig {
  /** Without a repository, reads only the user's and the system's configuration. */
  static async read(repository?: Repository): Promise<GitConfig> {
    await repository?.checkOwner();
    const expected = userFiles();
    if (repository) expected.push(join(repository.gitDir, 'config'));
    // The files are stamped before the read, so that a change during it is noticed.
    const stamps = new Map(expected.map((path) => [path, stamp(path)]));
    const args = [
      repository ? `--git-dir=${repository.gitDir}` : NO_REPOSITORY,
      'config',
      '--list',
      '--show-origin',
      '-z',
    ];
    const fields = decodeText(await runGit(args)).split('\0');
    const entries: [string, string][] = [];
    for (let at = 0; at + 1 < fields.length; at += 2) {
      const file = /^file:(.*)/s.exec(fields[at])?.[1];
      if (file && !stamps.has(file)) stamps.set(file, stamp(file));
      const [, key, value = 'true'] = /^([^\n]*)(?:\n(.*))?$/s.exec(fields[at + 1])!;
      entries.push([key, value]);
      const hook = /^hook\.(.+)\.event$/s.exec(key)?.[1];
      if (hook) disableHook(hook);
    }
    return new GitConfig(entries, stamps);
  }

  constructor(
    readonly entries: readonly [key: string, value: string][],
    private readonly stamps = new Map<string, string>(),
  ) {}

  /** Whether any file that the snapshot was read from has changed since. */
  isStale(): boolean {
    return [...this.stamps].some(([path, before]) => stamp(path) !== before);
  }

  all(key: string): string[] {
    return this.entries.filter(([name]) => name === key).map(([, value]) => value);
  }

  get(key: string): string | undefined {
    return this.all(key).at(-1);
  }

  flag(key: string): boolean | undefined {
    const value = this.get(key);
    return value === undefined ? undefined : !/^(false|no|off|0|)$/i.test(value);
  }

  get hash(): HashAlgorithm {
    return hashAlgorithm(this.get('extensions.objectformat') ?? 'sha1');
  }

  /** Whether refs whose names differ only in case are stored in one file. */
  get foldsRefNames(): boolean {
    return (this.flag('core.ignorecase') ?? false) && this.get('extensions.refstorage') !== 'reftable';
  }

  /** Whether this is a partial clone, which may lack trees and blobs. */
  get partial(): boolean {
    return this.entries.some(
      ([key]) => key === 'extensions.partialclone' || (/^remote\..+\.promisor$/.test(key) && this.flag(key)),
    );
  }
}

/** The user's name and email address, for the cluster's ref history. */
export function identityIn(config: GitConfig): { name: string; email: string } {
  return {
    name: config.get('committer.name') ?? config.get('user.name') ?? loginName(),
    email: config.get('committer.email') ?? config.get('user.email') ?? '',
  };
}

function loginName(): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under a user id that has no account.
    return '';
  }
}

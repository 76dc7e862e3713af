import { statSync } from 'node:fs';
import { devNull, homedir } from 'node:os';
import { join } from 'node:path';
import { decodeText } from '../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../shared/git/object-id.ts';
import { runGit } from './run.ts';
import type { Repository } from './repository.ts';

/** A text that changes when the file does. */
export function stamp(path: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path);
    return `${ino} ${size} ${mtimeMs} ${ctimeMs}`;
  } catch {
    return 'absent';
  }
}

/** Where Git looks for the user's configuration. They are watched even while absent or empty. */
function userFiles(): string[] {
  const { GIT_CONFIG_GLOBAL, XDG_CONFIG_HOME } = process.env;
  if (GIT_CONFIG_GLOBAL !== undefined) return [GIT_CONFIG_GLOBAL];
  return [join(XDG_CONFIG_HOME || join(homedir(), '.config'), 'git/config'), join(homedir(), '.gitconfig')];
}

/** Git's configuration at one moment. Keys are as `git config --list` prints them. */
export class GitConfig {
  /** Without a repository, only the user's and the system's. */
  static async read(repository?: Repository): Promise<GitConfig> {
    await repository?.checkOwner();
    const expected = userFiles();
    if (repository) expected.push(join(repository.gitDir, 'config'));
    // Stamped first, so that a change during the read counts as a change.
    const stamps = new Map(expected.map((path) => [path, stamp(path)]));
    const args = [`--git-dir=${repository?.gitDir ?? devNull}`, 'config', '--list', '--show-origin', '-z'];
    const fields = decodeText(await runGit(args)).split('\0');
    const entries: [string, string][] = [];
    for (let at = 0; at + 1 < fields.length; at += 2) {
      const file = /^file:(.*)/s.exec(fields[at])?.[1];
      if (file && !stamps.has(file)) stamps.set(file, stamp(file));
      const [, key, value = 'true'] = /^([^\n]*)(?:\n(.*))?$/s.exec(fields[at + 1])!;
      entries.push([key, value]);
    }
    return new GitConfig(entries, stamps);
  }

  constructor(
    readonly entries: readonly [key: string, value: string][],
    private readonly stamps = new Map<string, string>(),
  ) {}

  /** Whether a file that it came from has changed. */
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

  /** Whether this is a partial clone, which may lack trees and blobs. */
  get partial(): boolean {
    return this.entries.some(
      ([key]) => key === 'extensions.partialclone' || (/^remote\..+\.promisor$/.test(key) && this.flag(key)),
    );
  }
}

import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathKey } from '../client/paths.ts';
import type { OwnPacks } from '../git/pack-merge.ts';
import type { Remote } from '../git/remotes.ts';

const JOURNAL_VERSION = 1;

type Kind = 'cluster' | 'plain';

interface Contents {
  version: number;
  packs: string[];
  lastSuccess: [remote: string, time: number][];
  /** By a hash of the URL, which may hold a password. */
  kinds?: [url: string, kind: Kind][];
}

/**
 * What the agent has done in one repository. Losing it is harmless: its packs are then left to
 * `git gc`. So a journal that cannot be read or written is taken to be empty.
 */
export class Journal implements OwnPacks {
  private readonly path: string;
  private ownPacks: string[] = [];
  private successes = new Map<string, number>();
  private kinds = new Map<string, Kind>();

  constructor(home: string, gitDir: string) {
    this.path = join(home, 'journals', `${pathKey(gitDir)}.v${JOURNAL_VERSION}.json`);
    try {
      const { packs, lastSuccess, kinds } = JSON.parse(readFileSync(this.path, 'utf8')) as Contents;
      this.ownPacks = packs.filter((pack) => /^pack-[0-9a-f]+$/.test(pack));
      this.successes = new Map(lastSuccess);
      this.kinds = new Map(kinds);
    } catch {
      // It starts empty.
    }
  }

  get packs(): string[] {
    return this.ownPacks;
  }

  set packs(packs: string[]) {
    this.ownPacks = [...new Set(packs)];
    this.save();
  }

  lastSuccess(remote: string): number | undefined {
    return this.successes.get(remote);
  }

  recordSuccess(remote: string): void {
    this.successes.set(remote, Date.now());
    this.save();
  }

  /** What an HTTP remote was last found to be. */
  kind({ url }: Remote): Kind | undefined {
    return this.kinds.get(pathKey(url));
  }

  recordKind(remote: Remote, kind: Kind | undefined): void {
    if (kind === this.kind(remote)) return;
    if (kind) this.kinds.set(pathKey(remote.url), kind);
    else this.kinds.delete(pathKey(remote.url));
    this.save();
  }

  discard(): void {
    rmSync(this.path, { force: true });
  }

  private save(): void {
    const contents: Contents = {
      version: JOURNAL_VERSION,
      packs: this.ownPacks,
      lastSuccess: [...this.successes],
      kinds: [...this.kinds],
    };
    try {
      mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
      writeFileSync(`${this.path}.new`, JSON.stringify(contents));
      renameSync(`${this.path}.new`, this.path);
    } catch {
      // The next change writes all of it again.
    }
  }
}

import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pathKey } from '../client/paths.ts';
import type { OwnPacks } from '../git/packs.ts';
import type { Remote } from '../git/remotes.ts';
import { readJson, tryWriteJson } from '../state/json-file.ts';

const JOURNAL_VERSION = 1;

type Kind = 'cluster' | 'plain';

interface JournalFile {
  version: number;
  packs: string[];
  lastSuccess: [remote: string, time: number][];
  /** The key is a hash of the URL, because the URL may hold a password. */
  kinds?: [url: string, kind: Kind][];
}

/**
 * The agent's record of one repository: the packs that it added, and each remote's kind and last success. The file
 * is read once and rewritten at each change. Losing it is harmless, since the packs are then left to `git gc`, so
 * errors in reading and writing it are ignored.
 */
export class Journal implements OwnPacks {
  private readonly path: string;
  private ownPacks: string[] = [];
  private successes = new Map<string, number>();
  private kinds = new Map<string, Kind>();

  constructor(home: string, gitDir: string) {
    this.path = join(home, 'journals', `${pathKey(gitDir)}.v${JOURNAL_VERSION}.json`);
    const { packs = [], lastSuccess, kinds } = readJson<JournalFile>(this.path) ?? {};
    try {
      this.ownPacks = packs.filter((pack) => /^pack-[0-9a-f]+$/.test(pack));
      this.successes = new Map(lastSuccess);
      this.kinds = new Map(kinds);
    } catch {
      // The rest of a damaged journal starts empty.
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

  /** Whether an HTTP remote was last found to be a cluster or a plain Git server. */
  kind({ url }: Remote): Kind | undefined {
    return this.kinds.get(pathKey(url));
  }

  recordKind(remote: Remote, kind: Kind | undefined): void {
    if (kind === this.kind(remote)) return;
    if (kind) this.kinds.set(pathKey(remote.url), kind);
    else this.kinds.delete(pathKey(remote.url));
    this.save();
  }

  /** Returns whether there was a file. */
  discard(): boolean {
    const existed = existsSync(this.path);
    rmSync(this.path, { force: true });
    return existed;
  }

  private save(): void {
    const contents: JournalFile = {
      version: JOURNAL_VERSION,
      packs: this.ownPacks,
      lastSuccess: [...this.successes],
      kinds: [...this.kinds],
    };
    tryWriteJson(this.path, contents);
  }
}

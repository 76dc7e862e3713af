import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { pathKey } from '../../client/paths.ts';
import type { Push, UnreadBranch } from '../../client/team-api.ts';
import { readJson, tryWriteJson } from '../../state/json-file.ts';

const FORMAT_VERSION = 1;
const MAX_PUSHES = 1000;

interface ActivityFile {
  version: number;
  pushes: Push[];
}

function isPush(value: Partial<Push> | null): value is Push {
  const { number, name, at, authors, bases } = value ?? {};
  const hasLists = Array.isArray(authors) && Array.isArray(bases);
  return typeof number === 'number' && typeof name === 'string' && typeof at === 'number' && hasLists;
}

/**
 * The last pushes to the branches of one repository's remotes, and which of them the user has read. The file is read
 * at the first use, and rewritten at each change. A damaged file counts as empty.
 */
export class ActivityLog {
  private readonly path: string;
  private loaded: Push[] | undefined;

  constructor(
    home: string,
    gitDir: string,
    private readonly onChange: () => void,
  ) {
    this.path = join(home, 'activity', `${pathKey(gitDir)}.v${FORMAT_VERSION}.json`);
  }

  /** The newest comes first. */
  get pushes(): Push[] {
    if (!this.loaded) {
      const { pushes } = readJson<ActivityFile>(this.path) ?? {};
      this.loaded = Array.isArray(pushes) ? pushes.filter(isPush) : [];
    }
    return this.loaded;
  }

  add(pushes: Omit<Push, 'number'>[]): void {
    if (pushes.length === 0) return;
    const last = this.pushes.at(0)?.number ?? 0;
    const numbered = pushes
      .toSorted((a, b) => a.at - b.at)
      .map((push, at) => ({ number: last + at + 1, ...push }));
    this.save([...numbered.reverse(), ...this.pushes].slice(0, MAX_PUSHES));
  }

  /** Without `numbers`, it marks all. */
  markRead(numbers?: number[]): void {
    const isMeant = ({ number, unread }: Push): boolean => unread && (numbers?.includes(number) ?? true);
    if (this.pushes.some(isMeant))
      this.save(this.pushes.map((push) => (isMeant(push) ? { ...push, unread: false } : push)));
  }

  /** Sums up each branch from its oldest unread push to its last push, and leaves out those that are now deleted. */
  unreadBranches(): UnreadBranch[] {
    const names = new Set(this.pushes.filter(({ unread }) => unread).map(({ name }) => name));
    return [...names].flatMap((name) => {
      const all = this.pushes.filter((push) => push.name === name);
      const since = all.slice(0, all.findLastIndex(({ unread }) => unread) + 1);
      const [last, first] = [since[0], since.at(-1)!];
      if (!last.newId) return [];
      const forced = first.oldId !== undefined && since.some(({ kind }) => kind !== 'advanced');
      // A new branch that was rebased since then has left the default branch at a later commit.
      const from = first.oldId ?? since.find(({ kind }) => kind !== 'advanced')?.bases.at(0);
      return { name, from, to: last.newId, forced, pushes: since.map(({ number }) => number) };
    });
  }

  discard(): void {
    this.loaded = [];
    rmSync(this.path, { force: true });
  }

  private save(pushes: Push[]): void {
    this.loaded = pushes;
    tryWriteJson(this.path, { version: FORMAT_VERSION, pushes } satisfies ActivityFile);
    this.onChange();
  }
}

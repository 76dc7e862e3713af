// Chooses what `git index-pack` checks in the objects that a node sends.
import type { GitConfig } from './config.ts';
import { fromLines, runGit } from './run.ts';

/** Stands for the flag that refuses unsafe trees and nothing else, which depends on the version of Git. */
export const SAFE_TREES = 'safe-trees';

/** What a node refuses too. */
const UNSAFE = ['hasDot', 'hasDotdot', 'hasDotgit', 'fullPathname', 'emptyName', 'duplicateEntries'];
/** Git lets nobody ignore these. */
const FATAL = ['nulInHeader', 'unterminatedHeader'];

let safeTreesFlag: string | undefined;

/** The flags that `git fetch` would use, or, where the user has not said, SAFE_TREES. */
export function fsckChecks(config: GitConfig): string[] {
  const wanted = config.flag('fetch.fsckobjects') ?? config.flag('transfer.fsckobjects');
  // The only flag that takes rules also insists on the objects that a partial clone lacks.
  if (config.partial) return wanted ? ['--fsck-objects'] : [];
  if (!wanted) return wanted === undefined ? [SAFE_TREES] : [];
  const rules = config.entries.flatMap(([key, value]) =>
    key.startsWith('fetch.fsck.') ? [`${key.slice('fetch.fsck.'.length)}=${value}`] : [],
  );
  return [rules.length > 0 ? `--strict=${rules.join(',')}` : '--strict'];
}

export async function flagsFor(checks: string[]): Promise<string[]> {
  if (!checks.includes(SAFE_TREES)) return checks;
  if (!safeTreesFlag) {
    const known = fromLines(await runGit(['help', '--config'])).flatMap(
      (key) => /^fsck\.(\w+)$/.exec(key)?.[1] ?? [],
    );
    const ignored = known.filter((name) => ![...UNSAFE, ...FATAL, 'skipList'].includes(name));
    safeTreesFlag = `--strict=${ignored.map((name) => `${name}=ignore`).join(',')}`;
  }
  return [safeTreesFlag];
}

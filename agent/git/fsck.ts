// Chooses what `git index-pack` checks in the objects that a node sends.
import type { GitConfig } from './config.ts';
import { fromLines, runGit } from './run.ts';

/** A placeholder for the flag that refuses only unsafe trees. That flag depends on the version of Git. */
export const SAFE_TREES = 'safe-trees';

/** The keys of the settings that `fsckChecks` reads. */
export const FSCK_SETTING = /^(fetch|transfer)\.fsck/;

/** The fsck messages about unsafe trees, which a node refuses too. */
const UNSAFE = ['hasDot', 'hasDotdot', 'hasDotgit', 'fullPathname', 'emptyName', 'duplicateEntries'];
/** Git does not allow these messages to be ignored. */
const FATAL = ['nulInHeader', 'unterminatedHeader'];

let safeTreesFlag: string | undefined;

/** The flags that `git fetch` would use, or SAFE_TREES if the user has not configured fsckObjects. */
export function fsckChecks(config: GitConfig): string[] {
  const wanted = config.flag('fetch.fsckobjects') ?? config.flag('transfer.fsckobjects');
  // Only --strict takes rules, but it also requires the objects that a partial clone lacks.
  if (config.partial) return wanted ? ['--fsck-objects'] : [];
  if (!wanted) return wanted === undefined ? [SAFE_TREES] : [];
  const rules = config.entries.flatMap(([key, value]) =>
    key.startsWith('fetch.fsck.') ? [`${key.slice('fetch.fsck.'.length)}=${value}`] : [],
  );
  return [rules.length > 0 ? `--strict=${rules.join(',')}` : '--strict'];
}

/** Replaces the placeholder SAFE_TREES by the flag for the installed Git. */
export async function resolveFsckFlags(checks: string[]): Promise<string[]> {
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

// Finds the repository that a mistyped URL was meant for, so that a push does not create a second one.
import type { MetadataStore } from '../backend/metadata-store.ts';
import { manifestKey } from './manifest.ts';
import { findName, nameKey } from './name-index.ts';

/** A scan that gives more names than this is narrowed by a longer prefix. */
const FEW_NAMES = 32;
const SEPARATORS = ['-', '_', '.'];

/** Two names are similar if they differ only in case, in their separators, or in what follows the name proper. */
function folded(name: string): string {
  return name
    .toLowerCase()
    .replace(/\.git(\/.*)?$/, '')
    .replace(/(\.git|\.)+$/, '')
    .replace(/[_.]/g, '-');
}

/**
 * The name of an existing repository that is similar to `name`. The names are stored as they were written, so the
 * search extends a prefix by each spelling of the next character, until few names start with it.
 */
export async function findSimilarName(
  meta: MetadataStore,
  name: string,
  isVisible: (name: string) => boolean,
): Promise<string | undefined> {
  const wanted = folded(name);

  async function search(prefix: string): Promise<string[]> {
    const names: string[] = [];
    for await (const { key } of meta.scan(nameKey(prefix), FEW_NAMES + 1))
      names.push(key.slice(nameKey('').length));
    const next = wanted.at(prefix.length);
    if (names.length <= FEW_NAMES || next === undefined) return names;
    const spellings = next === '-' ? SEPARATORS : [...new Set([next, next.toUpperCase()])];
    return (await Promise.all(spellings.map((spelling) => search(prefix + spelling)))).flat();
  }

  const candidates = (await search('')).filter(
    (other) => other !== name && folded(other) === wanted && isVisible(other),
  );
  for (const candidate of candidates) {
    // A name may be reserved by a first push that never finished.
    const named = await findName(meta, candidate);
    if (named && (await meta.get(manifestKey(named.id)))) return candidate;
  }
  return undefined;
}

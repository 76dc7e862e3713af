// What the metadata store holds about a region's part in its federation. stored.proto explains the records.
import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { getRecord, stored } from '../backend/records.ts';

export const FEDERATION_KEY = 'federation';
/** The root's record of each name's home. */
export const HOMES = 'homes/';
export const FENCES = 'fences/';
export const REGION_STORES = 'region-stores/';
/** The root rewrites this key with each change below the two prefixes above, so that its nodes have one key to watch. */
export const FENCED_KEY = 'fenced';
export const REPLICAS = 'replicas/';
export const HANDOVERS = 'handovers/';
/** The name of the lock that a move holds starts with this, and ends with the repository's id. */
export const MOVE_LOCKS = 'move/';

/** Where a repository's home is said to be. Of two hints, the one with the higher term is the newer. */
export interface Hint {
  region: string;
  term: number;
}

/** A watch sees only the keys directly under a prefix, so the slashes of a repository's name become colons. */
export function keyOf(prefix: string, name: string): string {
  return prefix + name.replaceAll('/', ':');
}

export function nameIn(prefix: string, key: string): string {
  return key.slice(prefix.length).replaceAll(':', '/');
}

export function newestHint(...hints: (Hint | null | undefined)[]): Hint | undefined {
  return hints
    .filter((hint) => hint !== undefined && hint !== null)
    .sort((a, b) => b.term - a.term)
    .at(0);
}

/** Any other region would lose the change when it next copies the root's tokens, keys and rules. */
export async function requireRootRegion(meta: MetadataStore): Promise<void> {
  const state = await getRecord(meta, FEDERATION_KEY, stored.Federation);
  if (!state || state.region === state.rootRegion) return;
  const { region, rootRegion } = state;
  throw new DhtError('not-the-root-region', `the region ${region} has the access of its root region`, {
    rootRegion,
    advice: `run this command on the stores of the region ${rootRegion}`,
  });
}

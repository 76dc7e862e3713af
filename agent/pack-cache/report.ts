import { DhtError } from '../../shared/errors.ts';
import type { PackInfo, RepositoryPacks } from '../client/packs-api.ts';
import type { PackCache } from './cache.ts';
import type { CacheEntry } from './entry.ts';
import type { Listing, PackFacts } from './listing.ts';

export function describePack(facts: PackFacts, cluster: PackInfo['cluster'], entry?: CacheEntry): PackInfo {
  const { id, url, name, bytes, objects, deltas, chunks, tips, created } = facts;
  const localBytes = entry?.localBytes ?? 0;
  const unfinished = entry?.downloading ? 'downloading' : localBytes > 0 ? 'partial' : 'absent';
  return {
    ...{ id, url, name, bytes, objects, deltas, chunks, tips: tips.length, created, cluster },
    local: entry?.complete ? 'complete' : unfinished,
    localBytes,
    pinned: entry?.state.pinned ?? false,
    lastUsed: entry?.state.lastUsed,
  };
}

/** For a pack of this machine, when the cluster has no say. */
export function describeEntry(entry: CacheEntry): PackInfo {
  return describePack(entry.facts, 'unknown', entry);
}

/** Joins the cluster's answer, or the lack of one, with what this machine has. */
export function reportPacks(url: string, answer: Listing | DhtError, cache: PackCache): RepositoryPacks {
  const local = cache.list().filter(({ facts }) => facts.url === url);
  if (answer instanceof DhtError) return { url, problem: answer.message, packs: local.map(describeEntry) };
  const listed = answer.cached.map(({ facts, servesClones }) =>
    describePack(facts, servesClones ? 'current' : 'stale', cache.get(facts.id)),
  );
  const replaced = local
    .filter(({ facts }) => !listed.some(({ id }) => id === facts.id))
    .map((entry) => describePack(entry.facts, 'replaced', entry));
  return { url, stored: answer.stored, packs: [...listed, ...replaced] };
}

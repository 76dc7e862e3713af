// Describes the cluster's and this machine's packs for the local API.
import { isDeepStrictEqual } from 'node:util';
import { throttle } from '../../shared/async/coalesce.ts';
import { untilAborted } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Progress } from '../client/api.ts';
import type { CacheUse, PackInfo, RepositoryPacks } from '../client/packs-api.ts';
import type { Connection } from '../remote/connection.ts';
import type { PackCache } from './cache.ts';
import type { CacheEntry } from './entry.ts';
import { listPacks, repack, type ListedPack, type Listing, type PackMetadata } from './listing.ts';

const LISTING_GAP_MS = 1000;
const EVENT_GAP_MS = 300;

function describePack(metadata: PackMetadata, cluster: PackInfo['cluster'], entry?: CacheEntry): PackInfo {
  const { id, url, name, bytes, objects, deltas, chunks, tips, created } = metadata;
  const pack = { id, url, name, bytes, objects, deltas, chunks, tips: tips.length, created, cluster };
  const localBytes = entry?.localBytes ?? 0;
  const unfinished = entry?.downloading ? 'downloading' : localBytes > 0 ? 'partial' : 'absent';
  return {
    ...pack,
    local: entry?.complete ? 'complete' : unfinished,
    localBytes,
    pinned: entry?.state.pinned ?? false,
    lastUsed: entry?.state.lastUsed,
  };
}

export function describeListed({ metadata, servesClones }: ListedPack, entry?: CacheEntry): PackInfo {
  return describePack(metadata, servesClones ? 'current' : 'stale', entry);
}

/** Describes a pack of this machine whose state in the cluster is not known. */
export function describeEntry(entry: CacheEntry): PackInfo {
  return describePack(entry.metadata, 'unknown', entry);
}

/** Combines the cluster's list, or the failure to get it, with this machine's packs. */
export function reportPacks(url: string, answer: Listing | DhtError, cache?: PackCache): RepositoryPacks {
  const local = cache?.list().filter(({ metadata }) => metadata.url === url) ?? [];
  if (answer instanceof DhtError) {
    const { message: problem, reason, data } = answer;
    return { url, problem, reason, data, packs: local.map(describeEntry) };
  }
  const listed = answer.cached.map((pack) => describeListed(pack, cache?.get(pack.metadata.id)));
  const replaced = local
    .filter(({ metadata }) => !listed.some(({ id }) => id === metadata.id))
    .map((entry) => describePack(entry.metadata, 'replaced', entry));
  const { stored, repackDenied } = answer;
  return { url, stored, packs: [...listed, ...replaced], ...(repackDenied && { repackDenied }) };
}

/** Has the cluster build a new cached pack, and reports the packs then. */
export async function repackAndReport(
  connection: Connection,
  { signal, onProgress }: { signal: AbortSignal; onProgress: (progress: Progress) => void },
  cache?: PackCache,
): Promise<RepositoryPacks> {
  const onMessage = (line: string): void => onProgress({ phase: line.trim() });
  return reportPacks(connection.displayUrl, await repack(connection, { signal, onMessage }), cache);
}

/** Reports a repository's packs now and after each change in the cluster or in the cache, until `signal` aborts. */
export async function watchPacks(
  connection: Connection,
  cache: PackCache,
  emit: (packs: { repository: RepositoryPacks; cache: CacheUse }) => void,
  signal: AbortSignal,
): Promise<void> {
  let answer: Listing | DhtError | undefined;
  let reported: unknown;
  const report = throttle(EVENT_GAP_MS, signal, () => {
    if (!answer) return;
    const packs = { repository: reportPacks(connection.displayUrl, answer, cache), cache: cache.use };
    if (!isDeepStrictEqual(packs, reported)) emit((reported = packs));
  });
  // The subscription announces a repack, and also a push, which can make a pack stale.
  const list = throttle(LISTING_GAP_MS, signal, async () => {
    answer =
      connection.failure ?? (await listPacks(connection, signal).catch((error) => DhtError.from(error)));
    report();
  });
  const unwatch = connection.watch(list);
  cache.events.on('change', report);
  list();
  await untilAborted(signal);
  unwatch();
  cache.events.off('change', report);
}

import { isDeepStrictEqual } from 'node:util';
import { DhtError } from '../../shared/errors.ts';
import type { CacheUse, RepositoryPacks } from '../client/packs-api.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import type { Connection } from '../remote/connection.ts';
import { throttle } from '../../shared/async/coalesce.ts';
import { untilAborted } from '../../shared/async/signals.ts';
import type { PackCache } from './cache.ts';
import { listPacks, type Listing } from './listing.ts';
import { reportPacks } from './report.ts';

const LISTING_GAP_MS = 1000;
const EVENT_GAP_MS = 300;

interface News {
  repository: RepositoryPacks;
  cache: CacheUse;
}

/** Reports a repository's packs now and after each change, there or here, until `signal` aborts. */
export async function watchPacks(
  connection: Connection,
  cache: PackCache,
  emit: (news: News) => void,
  signal: AbortSignal,
): Promise<void> {
  const url = withoutCredentials(connection.url);
  let answer: Listing | DhtError | undefined;
  let told: News | undefined;
  const tell = throttle(EVENT_GAP_MS, signal, () => {
    if (!answer) return;
    const news: News = {
      repository: reportPacks(url, answer, cache),
      cache: cache.use,
    };
    if (!isDeepStrictEqual(news, told)) emit((told = news));
  });
  // The subscription tells of a repack, and also of a push, which can make a pack stale.
  const list = throttle(LISTING_GAP_MS, signal, async () => {
    answer =
      connection.failure ?? (await listPacks(connection, signal).catch((error) => DhtError.from(error)));
    tell();
  });
  const unwatch = connection.watch(list);
  cache.events.on('change', tell);
  list();
  await untilAborted(signal);
  unwatch();
  cache.events.off('change', tell);
}

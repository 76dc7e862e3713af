import { isDeepStrictEqual } from 'node:util';
import { DhtError } from '../../shared/errors.ts';
import type { ClusterEvent } from '../client/cluster-api.ts';
import { withoutCredentials } from '../cluster/address.ts';
import type { Connection } from '../cluster/connection.ts';
import { coalesce, untilAborted } from '../daemon/coalesce.ts';
import type { PackCache } from './cache.ts';
import { listPacks, type Listing } from './listing.ts';
import { reportPacks } from './report.ts';

const LISTING_GAP_MS = 1000;
const EVENT_GAP_MS = 200;

/** Reports a repository's packs now and after each change, there or here, until `signal` aborts. */
export async function watchPacks(
  connection: Connection,
  cache: PackCache,
  emit: (event: ClusterEvent) => void,
  signal: AbortSignal,
): Promise<void> {
  const url = withoutCredentials(connection.url);
  let answer: Listing | DhtError | undefined;
  let told: ClusterEvent | undefined;
  const tell = coalesce(EVENT_GAP_MS, signal, () => {
    if (!answer) return;
    const event: ClusterEvent = {
      type: 'packs',
      repository: reportPacks(url, answer, cache),
      cache: cache.use,
    };
    if (!isDeepStrictEqual(event, told)) emit((told = event));
  });
  // The subscription tells of a repack, and also of a push, which can make a pack stale.
  const list = coalesce(LISTING_GAP_MS, signal, async () => {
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

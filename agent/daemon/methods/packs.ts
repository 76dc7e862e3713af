import { DhtError } from '../../../shared/errors.ts';
import type { AgentEvent } from '../../client/api.ts';
import type { PackMethods, RepositoryPacks } from '../../client/packs-api.ts';
import { isCacheLimit } from '../../pack-cache/cache.ts';
import { listPacks } from '../../pack-cache/listing.ts';
import type { MachinePacks } from '../../pack-cache/machine-packs.ts';
import { describeEntry, repackAndReport, reportPacks, watchPacks } from '../../pack-cache/report.ts';
import type { Poller } from '../../prefetch/poller/poller.ts';
import { isUnnamedPlainRemote, type ScopeResolver } from '../scope-resolver.ts';
import { invalidParameter, type Handlers } from './handler.ts';

/** A repository's own packs are listed again this often, because the user's git also adds and removes packs. */
const RELIST_MS = 10_000;

/** A plain remote has no cached pack, so its report lists the local repository's packs. */
async function reportLocalPacks(poller: Poller): Promise<RepositoryPacks> {
  return { url: poller.status().url, packs: [], local: await poller.localPacks() };
}

export function packMethods(
  scopes: ScopeResolver,
  packs: MachinePacks,
  emit: (event: AgentEvent) => void,
): Handlers<keyof PackMethods> {
  const { cache } = packs;
  return {
    async packs(scope, { signal }) {
      const found = await scopes.forEach<RepositoryPacks | []>(scope, {
        async cluster(connection) {
          const answer = await listPacks(connection, signal).catch((error) => DhtError.from(error));
          signal.throwIfAborted();
          if (isUnnamedPlainRemote(answer, scope)) return [];
          return reportPacks(connection.displayUrl, answer, cache);
        },
        plain: reportLocalPacks,
      });
      const repositories = found.flat();
      const others = cache
        .list()
        .filter(({ metadata }) => !repositories.some(({ url }) => url === metadata.url));
      return { repositories, others: others.map(describeEntry), cache: cache.use };
    },

    downloadPack: ({ pin = false, ...scope }, { signal, onProgress }) =>
      scopes.forOne(scope, (connection) => packs.download({ connection, signal, onProgress }, pin)),

    pinPack({ id, pinned }) {
      if (typeof pinned !== 'boolean') throw invalidParameter('pinned', 'true or false');
      const entry = cache.find(id);
      cache.pin(entry, pinned);
      return describeEntry(entry);
    },

    evictPacks({ id }) {
      const entries =
        id === undefined ? cache.list().filter((entry) => cache.isFree(entry)) : [cache.find(id)];
      const evicted = entries.map(describeEntry);
      for (const entry of entries) cache.evict(entry);
      return { evicted };
    },

    packCache({ limit }) {
      if (isCacheLimit(limit)) cache.setLimit(limit);
      else if (limit !== undefined) throw invalidParameter('limit', 'a whole number of bytes, 0 or more');
      return cache.use;
    },

    repack: (scope, { signal, onProgress }) =>
      scopes.forOne(scope, (connection) => repackAndReport(connection, { signal, onProgress }, cache)),

    async watchPacks(scope, { signal, subscribe }) {
      subscribe();
      await scopes.forEach(scope, {
        cluster: (connection) =>
          watchPacks(connection, cache, (report) => emit({ type: 'packs', scope, ...report }), signal),
        plain: (poller) =>
          poller.watch(RELIST_MS, signal, async () => {
            emit({ type: 'packs', scope, repository: await reportLocalPacks(poller), cache: cache.use });
          }),
      });
      return null;
    },
  };
}

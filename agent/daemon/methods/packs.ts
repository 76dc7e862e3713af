import { DhtError } from '../../../shared/errors.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { isCacheLimit } from '../../pack-cache/cache.ts';
import { listPacks, repack } from '../../pack-cache/listing.ts';
import { reportLocalPacks } from '../../inspect/local-packs.ts';
import { describeEntry, reportPacks } from '../../pack-cache/report.ts';
import { watchPacks } from '../../pack-cache/watch.ts';
import { watchPlain } from '../../prefetch/poller/watch.ts';
import type { Handlers } from './handler.ts';
import { forEachKindIn } from './plain-scope.ts';
import { forOneIn, isForeign } from './scope.ts';

/** The user's own git also adds and removes a repository's packs. */
const RELIST_MS = 10_000;

export const packMethods = {
  async packs(scope, { agent, signal }) {
    const { cache } = agent.packs;
    const found = await forEachKindIn(scope, agent, {
      async cluster(connection) {
        const answer = await listPacks(connection, signal).catch((error) => DhtError.from(error));
        signal.throwIfAborted();
        return isForeign(answer, scope)
          ? []
          : [reportPacks(withoutCredentials(connection.url), answer, cache)];
      },
      plain: async (sync) => [await reportLocalPacks(sync)],
    });
    const repositories = found.flat();
    const others = cache.list().filter(({ facts }) => !repositories.some(({ url }) => url === facts.url));
    return { repositories, others: others.map(describeEntry), cache: cache.use };
  },

  downloadPack: ({ pin = false, ...scope }, { agent, signal, onProgress }) =>
    forOneIn(scope, agent, (connection) => agent.packs.download({ connection, signal, onProgress }, pin)),

  pinPack({ id, pinned }, { agent }) {
    if (typeof pinned !== 'boolean')
      throw new DhtError('invalid-argument', 'the parameter "pinned" must be true or false');
    const entry = agent.packs.cache.find(id);
    agent.packs.cache.pin(entry, pinned);
    return describeEntry(entry);
  },

  evictPacks({ id }, { agent }) {
    const { cache } = agent.packs;
    const entries = id === undefined ? cache.list().filter((entry) => cache.isFree(entry)) : [cache.find(id)];
    const evicted = entries.map(describeEntry);
    for (const entry of entries) cache.evict(entry);
    return { evicted };
  },

  packCache({ limit }, { agent }) {
    if (isCacheLimit(limit)) agent.packs.cache.setLimit(limit);
    else if (limit !== undefined)
      throw new DhtError(
        'invalid-argument',
        'the parameter "limit" must be a whole number of bytes, 0 or more',
      );
    return agent.packs.cache.use;
  },

  repack: (scope, { agent, signal, onProgress }) =>
    forOneIn(scope, agent, async (connection) => {
      const listing = await repack(connection, {
        signal,
        onMessage: (line) => onProgress({ phase: line.trim() }),
      });
      return reportPacks(withoutCredentials(connection.url), listing, agent.packs.cache);
    }),

  async watchPacks(scope, { agent, signal, subscribe }) {
    subscribe();
    await forEachKindIn(scope, agent, {
      cluster: (connection) =>
        watchPacks(
          connection,
          agent.packs.cache,
          (news) => agent.events.emit('event', { type: 'packs', scope, ...news }),
          signal,
        ),
      plain: (sync) =>
        watchPlain(sync, { everyMs: RELIST_MS, signal }, async () => {
          const repository = await reportLocalPacks(sync);
          agent.events.emit('event', { type: 'packs', scope, repository, cache: agent.packs.cache.use });
        }),
    });
    return null;
  },
} satisfies Partial<Handlers>;

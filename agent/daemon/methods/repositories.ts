// The methods that clone, register and prefetch repositories.
import { LRUCache } from 'lru-cache';
import { DhtError } from '../../../shared/errors.ts';
import type { PlainMethods, RepositoryMethods } from '../../client/api.ts';
import { FSCK_SETTING } from '../../git/fsck.ts';
import type { MachinePacks } from '../../pack-cache/machine-packs.ts';
import { cleanUpRepository, setVia } from '../../prefetch/repository-setup.ts';
import type { ConnectionPool } from '../../remote/pool.ts';
import type { Owner, Owners } from '../../state/owners.ts';
import { clone } from '../../transfer/clone/clone.ts';
import { makeSeed } from '../../transfer/clone/seed.ts';
import type { Exchange, ExchangeLog } from '../../transfer/exchange.ts';
import type { Registry } from '../registry.ts';
import { absolutePath, invalidParameter, repositoryAt, type Handlers } from './handler.ts';

/** The download behind each seed, until its clone is registered. A clone that fails never is. */
const seedExchanges = new LRUCache<string, Exchange>({ max: 16 });

const ownerOf = (byEditor: unknown): Owner => (byEditor === true ? 'editor' : 'command-line');

export const repositoryMethods = (
  home: string,
  registry: Registry,
  owners: Owners,
  pool: ConnectionPool,
  packs: MachinePacks,
  exchanges: ExchangeLog,
): Handlers<keyof RepositoryMethods | keyof PlainMethods> => ({
  subscribe(_, { subscribe }) {
    subscribe();
    return { repositories: registry.statuses() };
  },

  async status({ path }) {
    await registry.refresh();
    if (path === undefined) return { repositories: registry.statuses() };
    return { repositories: [registry.statusOf((await registry.find(absolutePath(path))).prefetcher)] };
  },

  async clone({ url, path, bare }, { signal, onProgress }) {
    if (typeof url !== 'string') throw invalidParameter('url', 'a string');
    const register: Parameters<typeof clone>[1]['register'] = async (repository, exchange) => {
      // The settings of a repository that was deleted from this place must not apply to the new one.
      const deleted = registry.get(repository.gitDir);
      if (deleted) await registry.remove(deleted);
      registry.add(repository);
      owners.record(repository.gitDir, 'command-line', true);
      exchanges.record(repository.gitDir, exchange);
    };
    const context = { home, pool, packs, signal, onProgress, register };
    return clone({ url, path: absolutePath(path), bare }, context);
  },

  async seedClone({ url, settings = [], verify = 'first', checkout }, { signal, onProgress }) {
    if (typeof url !== 'string') throw invalidParameter('url', 'a string');
    if (!Array.isArray(settings) || !settings.every((setting) => FSCK_SETTING.test(String(setting[0]))))
      throw invalidParameter('settings', 'a list of fetch.fsck and transfer.fsck settings');
    if (!['first', 'later'].includes(verify)) throw invalidParameter('verify', '"first" or "later"');
    if (typeof (checkout ?? '') !== 'string') throw invalidParameter('checkout', 'a string');
    const context = { home, pool, packs, signal, onProgress };
    const { exchange, ...seed } = await makeSeed(
      { url, settings, verify, checkout: checkout ?? undefined },
      context,
    );
    seedExchanges.set(seed.gitDir, exchange);
    return seed;
  },

  async register({ path, seed = '', unverified = '', byEditor }, { signal }) {
    const repository = await repositoryAt(path);
    const exchange = seedExchanges.get(seed);
    if (exchange && seedExchanges.delete(seed)) exchanges.record(repository.gitDir, exchange);
    const known = registry.get(repository.gitDir);
    const prefetcher = registry.add(repository);
    owners.record(repository.gitDir, ownerOf(byEditor), !known);
    packs.verifier.attach(unverified, repository.gitDir);
    await prefetcher.reconnect(signal);
    const status = registry.statusOf(prefetcher);
    if (status.state !== 'ignored') return status;
    const error = prefetcher.nothingToPrefetch();
    if (!known) {
      await registry.remove(prefetcher);
      owners.forget(repository.gitDir);
    }
    throw error;
  },

  async registerVia({ path, via, remote, byEditor }, { signal }) {
    if (typeof via !== 'string') throw invalidParameter('via', 'a string');
    const repository = await repositoryAt(path);
    const warning = await setVia(repository, { via, remote }, { pool, signal });
    const known = registry.get(repository.gitDir);
    const prefetcher = registry.add(repository);
    owners.record(repository.gitDir, ownerOf(byEditor), !known);
    await prefetcher.reconnect(signal);
    return { ...registry.statusOf(prefetcher), warning };
  },

  async unregister({ path }) {
    const { prefetcher } = await registry.find(absolutePath(path));
    const { repository } = prefetcher;
    await registry.remove(prefetcher);
    owners.forget(repository.gitDir);
    exchanges.discard(repository.gitDir);
    try {
      if (repository.exists()) await cleanUpRepository(repository, home);
    } catch (cause) {
      const error = DhtError.from(cause);
      const summary = `${repository.path} is unregistered, but not cleaned up; remove the cause, then register and unregister it again`;
      throw error.withMessage(`${summary}\n${error.message}`);
    }
    return { path: repository.path };
  },

  pause: async ({ path }) =>
    registry.statusOf(await registry.configure(absolutePath(path), { paused: true })),

  async resume({ path }, { signal }) {
    const prefetcher = await registry.configure(absolutePath(path), { paused: false });
    await prefetcher.reconnect(signal);
    return registry.statusOf(prefetcher);
  },

  async setBranches({ path, branches }) {
    if (!Array.isArray(branches) || !branches.every((pattern) => typeof pattern === 'string' && pattern))
      throw invalidParameter('branches', 'a list of patterns, none of them empty');
    return registry.statusOf(await registry.configure(absolutePath(path), { branches }));
  },

  async prefetch({ path, awaitLfs }, { signal, onProgress }) {
    const { prefetcher } = await registry.find(absolutePath(path));
    const answer = await prefetcher.prefetchNow({ signal, onProgress });
    await prefetcher.lfs.retry(awaitLfs === true ? signal : undefined);
    return answer;
  },

  async attend({ path, returned }) {
    const { prefetcher } = await registry.find(absolutePath(path));
    for (const poller of prefetcher.allPollers) poller.noteActivity(returned === true);
    return null;
  },
});

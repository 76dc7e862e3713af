import { DhtError } from '../../../shared/errors.ts';
import type { RepositoryStatus } from '../../client/api.ts';
import type { Settings } from '../../prefetch/repository-sync.ts';
import { Repository } from '../../git/repository.ts';
import { removeTraces } from '../../prefetch/traces.ts';
import { setVia } from '../../prefetch/via.ts';
import type { Agent } from '../agent.ts';
import { absolutePath, type Handlers } from './handler.ts';

async function configure(agent: Agent, path: string, change: Partial<Settings>): Promise<RepositoryStatus> {
  const sync = await agent.registry.find(absolutePath(path));
  await agent.registry.configure(sync, change);
  return sync.status();
}

export const repositoryMethods = {
  async status({ path }, { agent: { registry } }) {
    await registry.refresh();
    if (path === undefined) return { repositories: registry.statuses() };
    return { repositories: [(await registry.find(absolutePath(path))).status()] };
  },

  async register({ path }, { agent: { registry }, signal }) {
    const repository = await Repository.locate(absolutePath(path));
    const known = registry.has(repository.gitDir);
    const sync = registry.add(repository);
    await sync.reconnect(signal);
    const status = sync.status();
    if (status.state !== 'ignored') return status;
    const refusal = sync.nothingToPrefetch();
    if (!known) await registry.remove(sync);
    throw refusal;
  },

  async registerVia({ path, via, remote }, { agent: { registry, pool }, signal }) {
    if (typeof via !== 'string')
      throw new DhtError('invalid-argument', 'the parameter "via" must be a string');
    const repository = await Repository.locate(absolutePath(path));
    const warning = await setVia(repository, { via, remote }, { pool, signal });
    const sync = registry.add(repository);
    await sync.reconnect(signal);
    return { ...sync.status(), warning };
  },

  async unregister({ path }, { agent: { registry, exchanges } }) {
    const sync = await registry.find(absolutePath(path));
    const { repository } = sync;
    await registry.remove(sync);
    exchanges.discard(repository.gitDir);
    try {
      if (repository.exists()) await removeTraces(repository);
    } catch (error) {
      const { code, message } = DhtError.from(error);
      const advice = 'remove the cause, then register and unregister it again';
      throw new DhtError(
        code,
        `${repository.path} is unregistered, but not cleaned up; ${advice}\n${message}`,
      );
    }
    return { path: repository.path };
  },

  pause: ({ path }, { agent }) => configure(agent, path, { paused: true }),

  async resume({ path }, { agent: { registry }, signal }) {
    const sync = await registry.find(absolutePath(path));
    await registry.configure(sync, { paused: false });
    await sync.reconnect(signal);
    return sync.status();
  },

  setBranches({ path, branches }, { agent }) {
    if (!Array.isArray(branches) || !branches.every((pattern) => typeof pattern === 'string' && pattern))
      throw new DhtError(
        'invalid-argument',
        'the parameter "branches" must be a list of patterns, none of them empty',
      );
    return configure(agent, path, { branches });
  },

  async prefetch({ path }, { agent: { registry }, signal, onProgress }) {
    return (await registry.find(absolutePath(path))).prefetchNow({ signal, onProgress });
  },

  async attend({ path, returned }, { agent: { registry } }) {
    for (const sync of (await registry.find(absolutePath(path))).plainRemotes) sync.attend(returned === true);
    return null;
  },
} satisfies Partial<Handlers>;

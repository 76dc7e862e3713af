// The methods that only read a user's repository.
import { DhtError } from '../../../shared/errors.ts';
import type { BrowseMethods, Page } from '../../client/browse-api.ts';
import { presentObjects } from '../../git/objects.ts';
import { readRemotes } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { clusterRemotes } from '../../inspect/cluster-remotes.ts';
import { listChangedFiles, listCommits, readBlob } from '../../inspect/commits.ts';
import { awaitIndexing, readGraph } from '../../inspect/exchange-graph.ts';
import type { ExchangeLog } from '../../transfer/exchange.ts';
import type { Registry } from '../registry.ts';
import { absolutePath, invalidParameter, repositoryAt, type Handlers } from './handler.ts';

function checkPage({ skip = 0, limit }: Page): void {
  for (const [name, value] of Object.entries({ skip, limit }))
    if (!Number.isInteger(value) || value < 0 || value >= 2 ** 30)
      throw invalidParameter(name, 'a whole number');
}

/** The repository at `path`, which must hold each of `ids`. */
async function repositoryWith(path: string, ids: unknown[], signal: AbortSignal): Promise<Repository> {
  if (!ids.every((id): id is string => typeof id === 'string' && /^[0-9a-f]{40}([0-9a-f]{24})?$/.test(id)))
    throw new DhtError('invalid-argument', 'an object must be named by its full id');
  const repository = await repositoryAt(path);
  const present = await presentObjects(repository, ids, { signal });
  const id = ids.find((each) => !present.has(each));
  if (!id) return repository;
  const data = { id, path: repository.path };
  throw new DhtError('object-not-found', `${id} has not been downloaded to ${data.path}`, data);
}

export const browseMethods = (
  registry: Registry,
  exchanges: ExchangeLog,
): Handlers<keyof BrowseMethods | 'explain'> => ({
  locate: async ({ path }) => ({ gitDir: (await repositoryAt(path)).gitDir }),

  clusterRemotes: async ({ path }, { signal }) => clusterRemotes(await repositoryAt(path), signal),

  async incomingBranches(params) {
    checkPage(params);
    const { prefetcher, incoming } = await registry.find(absolutePath(params.path));
    const { config } = prefetcher;
    return config ? incoming.page(readRemotes(config), params) : { branches: [], total: 0 };
  },

  async commits(params, { signal }) {
    checkPage(params);
    const { path, to, from } = params;
    return listCommits(await repositoryWith(path, [from ?? to, to], signal), params, signal);
  },

  async changedFiles(params, { signal }) {
    checkPage(params);
    const { path, to, from } = params;
    return listChangedFiles(await repositoryWith(path, [from ?? to, to], signal), params, signal);
  },

  fileContent: async ({ path, id }, { signal }) =>
    readBlob(await repositoryWith(path, [id], signal), id, signal),

  async explain(params, { signal }) {
    const repository = await repositoryAt(params.path);
    const { gitDir, path } = repository;
    const record = exchanges.last(gitDir);
    if (!record) return { gitDir, path };
    await awaitIndexing(repository, record, signal);
    return { gitDir, path, exchange: record.report, graph: await readGraph(repository, record, signal) };
  },
});

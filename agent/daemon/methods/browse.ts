// The methods that read a user's repository.
import type { BrowseMethods } from '../../client/browse-api.ts';
import { needingTrees } from '../../git/treeless.ts';
import { clusterRemotes } from '../../inspect/cluster-remotes.ts';
import { listChangedFiles, listCommits, readBlob } from '../../inspect/commits.ts';
import { awaitIndexing, readGraph } from '../../inspect/exchange-graph.ts';
import type { ExchangeLog } from '../../transfer/exchange.ts';
import type { Registry } from '../registry.ts';
import { checkPage, repositoryWith } from './browse-parameters.ts';
import { absolutePath, invalidParameter, repositoryAt, type Handlers } from './handler.ts';

export const browseMethods = (
  registry: Registry,
  exchanges: ExchangeLog,
): Handlers<keyof BrowseMethods | 'explain'> => ({
  locate: async ({ path }) => ({ gitDir: (await repositoryAt(path)).gitDir }),

  clusterRemotes: async ({ path }, { signal }) => clusterRemotes(await repositoryAt(path), signal),

  async incomingBranches(params) {
    checkPage(params);
    const { prefetcher, unfetched } = await registry.find(absolutePath(params.path));
    const { config } = prefetcher;
    return config ? unfetched.page(config, params) : { branches: [], total: 0 };
  },

  async commits(params, { signal }) {
    checkPage(params);
    const { path, to, from, exclude = [] } = params;
    if (!Array.isArray(exclude)) throw invalidParameter('exclude', 'a list');
    return listCommits(await repositoryWith(path, [from ?? to, to, ...exclude], signal), params, signal);
  },

  async changedFiles(params, { signal }) {
    checkPage(params);
    const { path, to, from } = params;
    const repository = await repositoryWith(path, [from ?? to, to], signal);
    return needingTrees(repository, listChangedFiles(repository, params, signal));
  },

  async fileContent({ path, id }, { signal }) {
    const repository = await repositoryWith(path, [id], signal, (found) => registry.blobSource(found));
    return readBlob(repository, id, signal);
  },

  async explain(params, { signal }) {
    const repository = await repositoryAt(params.path);
    const { gitDir, path } = repository;
    const record = exchanges.last(gitDir);
    if (!record) return { gitDir, path };
    await awaitIndexing(repository, record, signal);
    return { gitDir, path, exchange: record.report, graph: await readGraph(repository, record, signal) };
  },
});

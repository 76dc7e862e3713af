import { awaitIndexing, readGraph } from '../../inspect/exchange-graph.ts';
import { Repository } from '../../git/repository.ts';
import { absolutePath, type Handlers } from './handler.ts';

export const explainMethods = {
  async explain(params, { agent, signal }) {
    const repository = await Repository.locate(absolutePath(params.path));
    const { gitDir, path } = repository;
    const record = agent.exchanges.last(gitDir);
    if (!record) return { gitDir, path };
    await awaitIndexing(repository, record, signal);
    return { gitDir, path, exchange: record.report, graph: await readGraph(repository, record, signal) };
  },
} satisfies Partial<Handlers>;

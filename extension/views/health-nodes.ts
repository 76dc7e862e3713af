import {
  lagState,
  latency,
  replication,
  type HealthReport,
  type NodeReport,
  type StoreReport,
} from '../../agent/client/index.ts';
import { size } from '../../shared/format.ts';
import type { Source } from '../model/cluster-watch.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { when } from '../ui/text.ts';
import type { Row, TreeNode } from '../ui/tree-node.ts';
import { factNodes } from './watched-tree.ts';

const ERROR = 'list.errorForeground';

const LOOKS = {
  healthy: { word: 'Healthy', icon: 'pass', color: 'testing.iconPassed' },
  degraded: { word: 'Degraded', icon: 'warning', color: 'list.warningForeground' },
  down: { word: 'Down', icon: 'error', color: ERROR },
};

export class ClusterNode implements TreeNode {
  readonly key: string;
  readonly repository: WorkspaceRepository;

  constructor(
    private readonly source: Source<'health'>,
    private readonly report: HealthReport,
  ) {
    this.key = source.key;
    this.repository = source.repository;
  }

  row(): Row {
    const { url, state, version, problems, measuredAt } = this.report;
    // A newer agent may know more states.
    const { word, icon, color } = LOOKS[state] ?? { word: state, icon: 'question' };
    return {
      label: this.source.name,
      description: version === undefined ? word : `${word}, at version ${version}`,
      tooltip: [`${url}: ${word}`, ...problems, `Measured ${when(measuredAt)}`].join('\n'),
      icon,
      color,
      context: `health ${this.repository.condition}`,
      expanded: true,
    };
  }

  children(): TreeNode[] {
    const { nodes, metadata, chunks } = this.report;
    return [...nodes.map(replicaNode), ...storeNodes('Metadata', metadata), ...storeNodes('Chunks', chunks)];
  }
}

function replicaNode(node: NodeReport): TreeNode {
  const { name, state, inUse, region, latencyMs, cache, softwareVersion, startedAt } = node;
  if (state !== 'up') {
    const description = state === 'down' ? 'Down' : 'Refuses the agent';
    return { key: `failed ${name}`, row: () => ({ label: name, description, icon: 'server', color: ERROR }) };
  }
  const description = ['Up', inUse && 'in use', region].filter(Boolean).join(', ');
  const reads = cache ? cache.hits + cache.misses : 0;
  const tooltip = [
    `${name}: ${description}`,
    `Git DHT ${softwareVersion}${startedAt ? `, started ${when(startedAt)}` : ''}`,
    cache && reads > 0 && `Its cache has answered ${Math.round((100 * cache.hits) / reads)}% of reads.`,
  ];
  return {
    key: `node ${name}`,
    row: () => ({
      label: name,
      description,
      tooltip: tooltip.filter(Boolean).join('\n'),
      icon: 'server',
      expanded: inUse,
    }),
    children: () =>
      factNodes({
        Latency: latencyMs !== undefined && latency(latencyMs),
        Lag: lagState(node),
        Cache: cache && `${size(cache.bytes)} of ${size(cache.limit)}`,
      }),
  };
}

function storeNodes(label: string, store: StoreReport | undefined): TreeNode[] {
  if (!store) return [];
  const { engine, problem, latencyMs } = store;
  const description = problem ? 'Failing' : replication(store);
  const row: Row = {
    label,
    description,
    icon: 'database',
    color: problem && ERROR,
    expanded: Boolean(problem),
  };
  const children = (): TreeNode[] => factNodes({ Engine: engine, Read: problem ?? latency(latencyMs) });
  return [{ key: label, row: () => row, children }];
}

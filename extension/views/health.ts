import type * as vscode from 'vscode';
import type { HealthReport, NodeReport, StoreReport } from '../../agent/client/health-api.ts';
import * as words from '../../agent/commands/status-text.ts';
import { count, size } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import type { WatchedRemote } from '../model/cluster-watch.ts';
import { problemsOf } from '../model/regions.ts';
import { command } from '../ui/command.ts';
import { formatTime, joined, sentence } from '../ui/text.ts';
import { ERROR, leaf, WARNING, type Row, type TreeNode } from '../ui/tree-node.ts';
import { Tree } from '../ui/tree.ts';
import { regionNodes } from './region-nodes.ts';
import { lagNodes, latencyNodes } from './sample-nodes.ts';
import { factNodes, followWatch, pendingNode } from './watched-tree.ts';

export function registerHealthView({ health: watch }: FeatureContext): vscode.Disposable[] {
  const tree = new Tree('gitDht.health', () =>
    watch.sources.map((source) =>
      source.latest ? clusterNode(source, source.latest.repository) : pendingNode(source, 'Measuring'),
    ),
  );

  /** Shows the problems above the rows, where a sentence can wrap. */
  function showProblems(): void {
    const { sources } = watch;
    const problems = sources.flatMap(({ name, latest }) =>
      (latest ? problemsOf(latest.repository) : []).map((problem) =>
        sources.length > 1 ? `${name}: ${problem}` : problem,
      ),
    );
    tree.setMessage(problems.join(' '));
  }

  return [
    ...followWatch(tree, watch),
    watch.onDidChange(showProblems),
    command('gitDht.measureHealth', () => watch.restart()),
  ];
}

const APPEARANCES = {
  healthy: { word: 'Healthy', icon: 'pass', color: 'testing.iconPassed' },
  degraded: { word: 'Degraded', icon: 'warning', color: WARNING },
  down: { word: 'Down', icon: 'error', color: ERROR },
};

const PLAIN_WORDS = { healthy: 'Reachable', degraded: 'Not prefetching', down: 'Unreachable' };

const NODE_APPEARANCES: Record<NodeReport['state'], { word: string; color?: string }> = {
  up: { word: 'Up' },
  draining: { word: 'Stopping', color: WARNING },
  down: { word: 'Down', color: ERROR },
  refusing: { word: 'Refuses the agent', color: ERROR },
};

const MEMBER_APPEARANCES: Partial<Record<string, Pick<Row, 'icon' | 'color'>>> = {
  leader: { icon: 'star-full' },
  leaderless: { icon: 'warning', color: WARNING },
  down: { icon: 'error', color: ERROR },
};

function clusterNode({ key, name, repository }: WatchedRemote<'health'>, report: HealthReport): TreeNode {
  const { url, state, version, measuredAt, plain } = report;
  // A newer agent may know more states.
  const { word: usual, icon, color } = APPEARANCES[state] ?? { word: state, icon: 'question' };
  const word = (plain && PLAIN_WORDS[state]) || usual;
  const row = (): Row => ({
    label: name,
    description: version === undefined ? word : `${word}, at version ${version}`,
    tooltip: [`${url}: ${word}`, ...problemsOf(report), `Measured ${formatTime(measuredAt)}`].join('\n'),
    icon,
    color,
    context: `health ${repository.condition}`,
    expanded: true,
  });
  return { key, repository, row, children: () => [...regionNodes(report, repository), ...partNodes(report)] };
}

function partNodes(report: HealthReport): TreeNode[] {
  const { nodes, metadata, chunks, scrub, mirror, plain, url, measuredAt } = report;
  if (plain) {
    return [
      ...latencyNodes(plain, 'The time that git takes to list the refs'),
      ...factNodes({
        Checked: formatTime(measuredAt),
        Polling: words.pollPace(plain.intervalMs),
        Remote: url,
      }),
    ];
  }
  // The nodes are sorted by name, so that the order stays the same when one fails or takes over.
  const sorted = nodes.toSorted((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
  const stores = [...storeNodes('Metadata', metadata), ...storeNodes('Chunks', chunks)];
  return [...mirrorNodes(mirror), ...sorted.map(replicaNode), ...stores, ...scrubNodes(scrub)];
}

function replicaNode(node: NodeReport): TreeNode {
  const { name, locator, address, state, inUse, region, lag, cache, softwareVersion, startedAt } = node;
  const { word, color } = NODE_APPEARANCES[state] ?? { word: state };
  const serving = state === 'up' || state === 'draining';
  const lagging = serving && lag && words.lagState(node);
  const description = joined(', ', word, serving && inUse && 'in use', region, lagging);
  const reads = serving && cache ? cache.hits + cache.misses : 0;
  const tooltip = joined(
    '\n',
    `${name}: ${description}`,
    address,
    locator && `Locator ${locator}`,
    serving && `Git DHT ${softwareVersion}${startedAt ? `, started ${formatTime(startedAt)}` : ''}`,
    cache && reads > 0 && `Its cache has answered ${Math.round((100 * cache.hits) / reads)}% of reads.`,
  );
  const row = { label: name, description, tooltip, icon: 'server', color, expanded: inUse };
  // A node that is down shows no figures, because its last ones would look current.
  if (!serving) return leaf(`failed ${locator ?? name}`, row);
  return {
    // The key changes when a node takes over, so that the editor draws its row expanded.
    key: `${inUse ? 'used' : 'spare'} ${locator ?? name}`,
    row: () => row,
    children: () => [
      ...latencyNodes(node, 'One round trip from this machine'),
      ...lagNodes(node),
      ...factNodes({ Cache: cache && `${size(cache.bytes)} of ${size(cache.limit)}` }),
    ],
  };
}

function storeState(store: StoreReport): string {
  const { problem, members, disks } = store;
  const up = members?.filter(({ role }) => role !== 'down').length;
  const copies = members ? `${up} of ${count(members.length, 'member')} up` : words.replication(store);
  if (!problem) return copies;
  return members || disks ? `Failing, ${copies}` : 'Failing';
}

function storeNodes(label: string, store: StoreReport | undefined): TreeNode[] {
  if (!store) return [];
  const { engine, problem, warning, latencyMs, members = [] } = store;
  const trouble = problem ?? warning;
  const description = storeState(store);
  const row: Row = {
    label,
    description,
    tooltip: trouble && `${label}: ${description}\n${sentence(trouble)}`,
    icon: 'database',
    color: problem ? ERROR : warning && WARNING,
    expanded: Boolean(trouble),
  };
  const children = (): TreeNode[] => [
    ...factNodes({ Engine: engine, Read: problem ?? words.latency(latencyMs) }),
    ...members.map((member, at) =>
      leaf(`member ${at}`, {
        label: member.name,
        description: words.memberState(member),
        ...(MEMBER_APPEARANCES[member.role] ?? { icon: 'circle-small-filled' }),
      }),
    ),
  ];
  // The key changes when the store gets a problem, so that the editor draws its row expanded.
  return [{ key: trouble ? `troubled ${label}` : label, row: () => row, children }];
}

function mirrorNodes(mirror: HealthReport['mirror']): TreeNode[] {
  if (!mirror) return [];
  const { upstream, problem } = mirror;
  const description = `${problem ? 'Failing, ' : ''}${words.mirrorAge(mirror)}`;
  const tooltip = joined('\n', `Mirror of ${upstream}: ${description}`, problem && sentence(problem));
  return [
    leaf('mirror', { label: 'Mirror', description, tooltip, icon: 'mirror', color: problem && WARNING }),
  ];
}

function scrubNodes(scrub: HealthReport['scrub']): TreeNode[] {
  if (!scrub) return [];
  const { time, bytes, problemCount, problems } = scrub;
  const description = `${problemCount > 0 ? count(problemCount, 'problem') : 'no damage'}, ${formatTime(time)}`;
  const tooltip = [`Last scrub: ${description}`, `It read ${size(bytes)}.`, ...problems].join('\n');
  const color = problemCount > 0 ? ERROR : undefined;
  return [leaf('scrub', { label: 'Last scrub', description, tooltip, icon: 'checklist', color })];
}

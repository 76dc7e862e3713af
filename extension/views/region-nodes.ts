// The rows of Replica Health for a federation: the agent's path, and each region's copy.
import * as vscode from 'vscode';
import type { AgentPath, HealthReport, Placement, RegionCopy } from '../../agent/client/index.ts';
import { copyFacts, copyLag, copyRole, pathText } from '../../agent/commands/region-text.ts';
import { latency } from '../../agent/commands/status-text.ts';
import { size } from '../../shared/format.ts';
import { copyState, latencyToHome, type CopyState } from '../model/regions.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { joined, sentence } from '../ui/text.ts';
import { ERROR, WARNING, type Row, type TreeNode } from '../ui/tree-node.ts';
import { factNodes } from './watched-tree.ts';

const APPEARANCES: Record<CopyState, Pick<Row, 'icon' | 'color'>> = {
  home: { icon: 'home' },
  current: { icon: 'globe' },
  behind: { icon: 'history' },
  stale: { icon: 'warning', color: WARNING },
  copying: { icon: 'cloud-download' },
  none: { icon: 'circle-large-outline', color: 'disabledForeground' },
  unreachable: { icon: 'error', color: ERROR },
};

export function regionNodes({ placement, path }: HealthReport, repository: WorkspaceRepository): TreeNode[] {
  if (!placement) return [];
  const copies = placement.regions.map((copy) => copyNode(copy, placement));
  return path ? [pathNode(path, repository), ...copies] : copies;
}

function pathNode(path: AgentPath, repository: WorkspaceRepository): TreeNode {
  const { region, home = region, homeLatencyMs } = path;
  const broken = home !== region && homeLatencyMs === undefined;
  const row: Row = {
    label: 'Path',
    description: joined(broken ? ' × ' : ' → ', `here → ${region}`, home !== region && home),
    tooltip: pathText(path),
    spoken: `Path, ${pathText(path)}`,
    icon: 'type-hierarchy-sub',
    color: broken ? WARNING : undefined,
    context: 'path',
  };
  const open = (): unknown => vscode.commands.executeCommand('gitDht.showRegions', { repository });
  return { key: 'path', repository, row: () => row, open };
}

function copyNode(copy: RegionCopy, placement: Placement): TreeNode {
  const { region, problem, version, bytes, agentLatencyMs, pinned, root } = copy;
  const held = bytes !== undefined && size(bytes);
  const description = joined(', ', copyRole(copy), copyLag(copy), pinned && 'pinned', held);
  const spoken = [region, ...copyFacts(copy)].join(', ');
  const tooltip = joined('\n', spoken, problem && sentence(problem));
  const toHome = latencyToHome(placement, region);
  const facts = factNodes({
    Problem: problem,
    Version: version?.toString(),
    Lag: copyLag(copy),
    Holds: held,
    'From here': agentLatencyMs !== undefined && latency(agentLatencyMs),
    'To the home': toHome !== undefined && latency(toHome),
    Pinned: pinned && 'always keeps a copy',
    Root: root && 'records homes, issues tokens',
  });
  return {
    key: `region ${region}`,
    row: () => ({ label: region, description, tooltip, spoken, ...APPEARANCES[copyState(copy)] }),
    children: facts.length > 0 ? () => facts : undefined,
  };
}

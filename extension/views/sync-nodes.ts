import type { IncomingBranch } from '../../agent/client/index.ts';
import { warningText, warningTitle } from '../../agent/commands/status-text.ts';
import { count } from '../../shared/format.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { joined, sentence, shortId } from '../ui/text.ts';
import { leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';
import { commitNodes, comparing, type ChangesNode } from './commit-nodes.ts';
import { appearanceOf, details, lastSynced } from './conditions.ts';

export type BranchNode = ChangesNode & { repository: WorkspaceRepository; branch: IncomingBranch };

export function repositoryNode(agent: AgentConnection, repository: WorkspaceRepository): TreeNode {
  function row(): Row {
    const { word, icon, color } = appearanceOf(repository);
    return {
      label: repository.name,
      description: `${word}, ${lastSynced(repository)}`,
      tooltip: details(repository),
      icon,
      color,
      context: `sync ${repository.condition}`,
      expanded: true,
    };
  }
  async function children(limit: number): Promise<Children> {
    const { branches, total } = await agent.call('incomingBranches', { path: repository.gitDir, limit });
    const incoming = branches.map((branch) => branchNode(agent, repository, branch));
    const nodes = [...problemNodes(repository), ...incoming];
    if (nodes.length > 0) return { nodes, more: total > branches.length, total };
    const live = repository.condition === 'live' && repository.lastSuccess;
    const empty = live ? { label: 'Up to date', icon: 'check' } : { label: 'Nothing waiting', icon: 'dash' };
    return [leaf('none', empty)];
  }
  return { key: repository.gitDir, repository, row, children };
}

function problemNodes(repository: WorkspaceRepository): TreeNode[] {
  const { advice, color } = appearanceOf(repository);
  const warning = { icon: 'warning', color: WARNING };
  const refs = repository.remotes.flatMap(({ name, problems }) =>
    problems.map(({ ref, message }, index) =>
      leaf(`problem ${name} ${index}`, { label: ref, description: sentence(message), ...warning }),
    ),
  );
  const warnings = repository.remotes.flatMap(({ name, warnings = [] }) =>
    warnings.map((each, index) =>
      leaf(`warning ${name} ${index}`, {
        label: warningTitle(each),
        tooltip: sentence(warningText(each)),
        ...warning,
      }),
    ),
  );
  if (!advice) return [...warnings, ...refs];
  const tooltip = sentence(repository.status?.message ?? advice);
  const row = { label: advice, tooltip, icon: 'info', color, context: `advice ${repository.condition}` };
  return [{ ...leaf('advice', row), repository }, ...warnings, ...refs];
}

function branchNode(
  agent: AgentConnection,
  repository: WorkspaceRepository,
  branch: IncomingBranch,
): BranchNode {
  const { name, oldId, newId, base, commits, dropped } = branch;
  const comparison = { path: repository.path, from: base, to: newId };
  const kind = !oldId ? 'new branch' : dropped > 0 && 'force-pushed';
  const gained = commits && count(commits, 'commit');
  const description = joined(', ', kind, gained, dropped && `${dropped} dropped`);
  const move = `${oldId ? `moves it from ${shortId(oldId)} to` : 'creates it at'} ${shortId(newId)}`;
  const row = (): Row => ({
    label: name,
    description,
    tooltip: `${name}: ${description}\nAlready downloaded. A fetch ${move}.`,
    icon: dropped > 0 ? 'repo-force-push' : 'git-branch',
    color: dropped > 0 ? WARNING : undefined,
    context: 'incoming changes id',
  });
  const children = (limit: number): Children | Promise<Children> =>
    commits > 0 ? commitNodes(agent, comparison, limit) : [leaf('none', { label: 'No commits of its own' })];
  return { ...comparing(`branch ${name}`, comparison), repository, branch, row, children };
}

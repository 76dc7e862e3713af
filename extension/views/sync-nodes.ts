import * as vscode from 'vscode';
import type { Incoming, TeamBranch } from '../../agent/client/index.ts';
import { warningText, warningTitle } from '../../agent/commands/status-text.ts';
import { recently, whoAndWhen } from '../../agent/commands/team-text.ts';
import { hasCode } from '../../shared/errors.ts';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { describeError, describeFailure } from '../ui/errors.ts';
import { joined, sentence } from '../ui/text.ts';
import { ERROR, leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';
import { pushNode } from './activity-nodes.ts';
import { commitNodes, comparing, hostOf, type ChangesNode } from './commit-nodes.ts';
import { appearanceOf, details, lastSynced } from './conditions.ts';
import { forecastNodes } from './conflict-nodes.ts';

export type BranchNode = ChangesNode & { repository: WorkspaceRepository; branch: TeamBranch };

const ROLES = { upstream: 'your upstream', default: 'the default branch', topic: '' };

export function repositoryNode(feature: FeatureContext, repository: WorkspaceRepository): TreeNode {
  const { agent, workspace, forecasts } = feature;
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
    const path = workspace.worktreeOf(repository).rootUri.fsPath;
    let incoming: Incoming;
    try {
      incoming = await agent.call('incoming', { path, limit });
    } catch (error) {
      return [...problemNodes(repository), failureNode('incoming', 'Cannot list the branches', error)];
    }
    const { branches, total, forced } = incoming;
    const look = forced && {
      label: `${forced.name} was force-pushed`,
      description: recently(forced.at),
      icon: 'repo-force-push',
    };
    const nodes = [
      ...problemNodes(repository),
      ...forecastNodes(feature, forecasts.at(path)),
      ...(forced
        ? [pushNode(agent, repository, { ...forced, unread: false }, { ...look, spoken: undefined })]
        : []),
      ...upToDateNodes(repository, incoming),
      ...branches.map((branch) => branchNode(agent, repository, path, branch)),
    ];
    return { nodes, more: total > branches.length, total, listed: branches.length };
  }
  return { key: repository.gitDir, repository, row, children };
}

/** An agent that is older than the extension lacks a method, which a click on the row remedies. */
export function failureNode(key: string, label: string, error: unknown): TreeNode {
  if (!hasCode(error, 'UNSUPPORTED') || !(error as { data?: { agentVersion?: unknown } }).data?.agentVersion)
    return leaf(key, { label, description: describeError(error), icon: 'error', color: ERROR });
  const row = {
    label: 'Restart the agent',
    description: 'it is older than this extension',
    icon: 'debug-restart',
  };
  return { ...leaf(key, row), open: () => vscode.commands.executeCommand('gitDht.restartAgent') };
}

function upToDateNodes(
  repository: WorkspaceRepository,
  { branch = 'HEAD', branches, forced }: Incoming,
): TreeNode[] {
  if (forced || branches.some(({ role }) => role !== 'topic') || appearanceOf(repository).advice) return [];
  if (repository.condition !== 'live' || repository.stale || !repository.lastSuccess)
    return branches.length > 0 ? [] : [leaf('none', { label: 'Nothing waiting', icon: 'dash' })];
  const tooltip = `${branch} has every commit of its upstream and of the default branch.`;
  return [leaf('none', { label: 'Up to date', tooltip, icon: 'check' })];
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
  const { status, needsTrust, condition } = repository;
  const tooltip = status?.message ? describeFailure(status) : sentence(advice);
  const context = `advice ${needsTrust && condition === 'signedOut' ? 'untrusted' : condition}`;
  return [
    { ...leaf('advice', { label: advice, tooltip, icon: 'info', color, context }), repository },
    ...warnings,
    ...refs,
  ];
}

function branchNode(
  agent: AgentConnection,
  repository: WorkspaceRepository,
  path: string,
  branch: TeamBranch,
): BranchNode {
  const { remote, name, role, tip, bases, commits, fetched } = branch;
  const host = hostOf(repository, remote);
  const comparison = { path, from: bases.at(0), to: tip.id, exclude: bases, host };
  const row = (): Row => ({
    label: name,
    description: joined(', ', count(commits, 'commit'), role === 'topic' && whoAndWhen(tip)),
    tooltip: joined(
      '\n',
      `${joined(', ', name, ROLES[role])}: ${count(commits, 'commit')} that your branch lacks`,
      `${whoAndWhen(tip)}: ${tip.subject}`,
      !fetched && 'It is downloaded, but not fetched yet.',
    ),
    icon: role === 'topic' ? 'git-branch' : 'arrow-down',
    context: joined(' ', 'incoming changes id target', host && 'hosted', !fetched && 'unfetched'),
  });
  const children = (limit: number): Promise<Children> => commitNodes(agent, comparison, limit);
  return { ...comparing(`branch ${name}`, comparison), repository, branch, row, children };
}

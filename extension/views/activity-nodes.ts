// The rows for pushes, in the Activity view and for a force push in the Sync view.
import type { Push } from '../../agent/client/index.ts';
import { pushSummary, recently } from '../../agent/commands/team-text.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { formatTime, joined } from '../ui/text.ts';
import { leaf, WARNING, type Children, type Row } from '../ui/tree-node.ts';
import { commitNodes, comparing, hostOf, type ChangesNode } from './commit-nodes.ts';
import { rewriteNodes } from './rewrite-nodes.ts';

const ICONS = { created: 'git-branch', advanced: 'repo-push', forced: 'repo-force-push', deleted: 'trash' };
const UNREAD = 'notificationsInfoIcon.foreground';

export type PushNode = ChangesNode & { repository: WorkspaceRepository; push: Push };

export function pushNode(
  agent: AgentConnection,
  repository: WorkspaceRepository,
  push: Push,
  look: Partial<Row> = {},
): PushNode {
  const { number, remote, name, kind, oldId, newId, by, at, bases, commits, subject, unread } = push;
  const { path } = repository;
  const host = hostOf(repository, remote);
  const comparison = { path, from: newId && bases.at(0), to: (newId ?? oldId)!, exclude: bases, host };
  function row(): Row {
    // With one remote its name says nothing, and the view is narrow.
    const label = repository.remotes.length > 1 ? name : name.replace(`${remote}/`, '');
    const facts = [by?.name, recently(at)];
    const description =
      kind === 'forced'
        ? joined(', ', pushSummary(push), ...facts)
        : joined(', ', ...facts, pushSummary(push));
    const who = by && `${by.name} <${by.email}>`;
    return {
      label,
      description,
      tooltip: joined('\n', `${name}: ${pushSummary(push)}, ${formatTime(at)}`, who, subject),
      spoken: joined(', ', label, description, unread && 'unread'),
      icon: unread ? 'circle-filled' : ICONS[kind],
      color: kind === 'forced' ? WARNING : unread ? UNREAD : undefined,
      context: joined(
        ' ',
        'push id target',
        commits > 0 && 'changes',
        newId && host && 'hosted',
        unread && 'unread',
      ),
      ...look,
    };
  }
  function children(limit: number): Children | Promise<Children> {
    if (kind === 'forced') return rewriteNodes(agent, { path, name, oldId: oldId!, newId: newId! }, host);
    return commits > 0
      ? commitNodes(agent, comparison, limit)
      : [leaf('none', { label: 'No commits of its own' })];
  }
  return {
    ...comparing(`push ${number}`, comparison),
    repository,
    push,
    row,
    children: newId ? children : undefined,
  };
}

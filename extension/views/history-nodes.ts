import { shortRef, type RefUpdateRecord } from '../../agent/client/index.ts';
import { BRANCHES, TAGS } from '../../shared/git/ref-name.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { listUpdates, type ListedRef } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Comparison } from '../ui/diff.ts';
import { formatTime, joined, shortId } from '../ui/text.ts';
import { ERROR, leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';
import { commitNodes, comparing, type ChangesNode } from './commit-nodes.ts';

const APPEARANCES: Record<RefUpdateRecord['kind'], { word: string; icon: string; color?: string }> = {
  created: { word: 'created', icon: 'add' },
  advanced: { word: 'pushed', icon: 'repo-push' },
  forced: { word: 'force-pushed', icon: 'repo-force-push', color: WARNING },
  deleted: { word: 'deleted', icon: 'trash', color: ERROR },
};

function appearanceOf({ kind, action }: RefUpdateRecord): (typeof APPEARANCES)['created'] {
  return action.startsWith('restore') ? { word: 'restored', icon: 'discard' } : APPEARANCES[kind];
}

/** The agent cannot tell who made an update that it has only observed. */
function byWhom({ who, action }: RefUpdateRecord): string {
  return action === 'observed' ? '' : ` by ${who.name}`;
}

/** Such as "force-pushed by Developer, 10:15". */
export function describeUpdate(update: RefUpdateRecord): string {
  return `${appearanceOf(update).word}${byWhom(update)}, ${update.action === 'observed' ? 'seen ' : ''}${formatTime(update.at)}`;
}

/** If `opening` is given, the row starts expanded. Each new value of it expands the row again. */
export function refNode(
  agent: AgentConnection,
  repository: WorkspaceRepository,
  listed: ListedRef,
  opening?: number,
): TreeNode {
  const { ref, id, latest } = listed;
  function row(): Row {
    const kind = ref.startsWith(BRANCHES) ? 'git-branch' : ref.startsWith(TAGS) ? 'tag' : 'bookmark';
    const { icon = kind, color } = latest && appearanceOf(latest).color ? appearanceOf(latest) : {};
    const description = latest ? describeUpdate(latest) : id && shortId(id);
    const tooltip = joined('\n', ref, id, latest && description);
    return { label: shortRef(ref), description, tooltip, icon, color, expanded: opening !== undefined };
  }
  async function children(limit: number): Promise<Children> {
    const updates = await listUpdates(agent, repository, { ref, limit });
    if (updates.length === 0) return [leaf('none', { label: 'No change observed yet' })];
    const node = (update: RefUpdateRecord, at: number): TreeNode =>
      updateNode(agent, { repository, update, place: { isLatest: at === 0, previous: updates[at + 1] } });
    return { nodes: updates.slice(0, limit).map(node), more: updates.length > limit };
  }
  const key = `${repository.gitDir} ${ref} ${opening ?? ''}`;
  return { key, childrenKey: JSON.stringify([repository.path, listed]), repository, row, children };
}

/** `comparison.to` is the value that a restore of this update gives. */
export interface UpdateNode extends ChangesNode {
  repository: WorkspaceRepository;
  update: RefUpdateRecord;
  place: { isLatest: boolean; previous?: RefUpdateRecord };
  /** Downloads the old and new commits, since a value that was overwritten may never have been fetched. */
  download(): Promise<unknown>;
}

function updateNode(
  agent: AgentConnection,
  parts: Pick<UpdateNode, 'repository' | 'update' | 'place'>,
): UpdateNode {
  const { repository, update, place } = parts;
  const { version, subject, oldId, newId, who, action, kind } = update;
  const [path, from, to] = [repository.path, newId && oldId, (newId ?? oldId)!];
  function row(): Row {
    const { word, icon, color } = appearanceOf(update);
    const move = joined(' ', oldId && `from ${shortId(oldId)}`, newId && `to ${shortId(newId)}`);
    const remedy = !place.isLatest || !newId ? 'restorable' : from && 'undoable';
    const record = `Version ${version}: ${action}, ${move}`;
    return {
      label: `${word[0].toUpperCase()}${word.slice(1)}${byWhom(update)}`,
      description: `${formatTime(update.at)}, ${subject || shortId(to)}`,
      tooltip: joined('\n', subject, describeUpdate(update), who.email, record),
      icon,
      color,
      context: joined(' ', 'update id', from && 'moved', action !== 'observed' && remedy),
    };
  }
  const download = (): Promise<null> =>
    agent.call('downloadObjects', { path, ids: from ? [from, to] : [to] });
  async function children(limit: number): Promise<Children> {
    await download();
    if (kind !== 'forced') return commitNodes(agent, { path, from, to }, limit);
    const added = groupNode(agent, 'Added', 'diff-added', { path, from, to });
    return [added, groupNode(agent, 'Dropped', 'diff-removed', { path, from: to, to: from! })];
  }
  return { ...parts, ...comparing(String(version), { path, from, to }), row, children, download };
}

function groupNode(agent: AgentConnection, word: string, icon: string, range: Comparison): TreeNode {
  async function children(limit: number): Promise<Children> {
    const commits = await commitNodes(agent, range, limit);
    return !Array.isArray(commits) && commits.nodes.length === 0
      ? [leaf('none', { label: 'None' })]
      : commits;
  }
  return { key: word, row: () => ({ label: `${word} commits`, icon, expanded: true }), children };
}

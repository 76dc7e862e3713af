import { shortRef, type RefUpdateRecord } from '../../agent/client/index.ts';
import { BRANCHES, TAGS } from '../../shared/git/ref-name.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { listUpdates, type ListedRef } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Comparison } from '../ui/diff.ts';
import { formatTime, joined, shortId } from '../ui/text.ts';
import { ERROR, leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';
import { commitNodes, type ChangesNode } from './commit-nodes.ts';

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

export class RefNode implements TreeNode {
  readonly key: string;
  readonly childrenKey: string;

  constructor(
    private readonly agent: AgentConnection,
    readonly repository: WorkspaceRepository,
    private readonly listed: ListedRef,
    /** If this is given, the row starts expanded. Each new value expands it again. */
    private readonly opening?: number,
  ) {
    this.key = `${repository.gitDir} ${listed.ref} ${opening ?? ''}`;
    this.childrenKey = JSON.stringify([repository.path, listed]);
  }

  row(): Row {
    const { ref, id, latest } = this.listed;
    const kind = ref.startsWith(BRANCHES) ? 'git-branch' : ref.startsWith(TAGS) ? 'tag' : 'bookmark';
    const alarming = latest && appearanceOf(latest).color ? appearanceOf(latest) : undefined;
    const description = latest ? describeUpdate(latest) : id && shortId(id);
    return {
      label: shortRef(ref),
      description,
      tooltip: joined('\n', ref, id, latest && description),
      icon: alarming?.icon ?? kind,
      color: alarming?.color,
      expanded: this.opening !== undefined,
    };
  }

  async children(limit: number): Promise<Children> {
    const { agent, repository } = this;
    const updates = await listUpdates(agent, repository, { ref: this.listed.ref, limit });
    const nodes = updates.slice(0, limit).map((update, at) => {
      return new UpdateNode(agent, repository, update, { isLatest: at === 0, previous: updates[at + 1] });
    });
    if (nodes.length === 0) return [leaf('none', { label: 'No change observed yet' })];
    return { nodes, more: updates.length > limit };
  }
}

export class UpdateNode implements ChangesNode {
  readonly key: string;
  readonly childrenKey: string;
  /** `to` is the value that a restore of this update gives. */
  readonly comparison: Comparison;

  constructor(
    private readonly agent: AgentConnection,
    readonly repository: WorkspaceRepository,
    readonly update: RefUpdateRecord,
    readonly place: { isLatest: boolean; previous?: RefUpdateRecord },
  ) {
    const { version, oldId, newId } = update;
    this.key = String(version);
    this.comparison = { path: repository.path, from: newId && oldId, to: (newId ?? oldId)! };
    this.childrenKey = JSON.stringify(this.comparison);
  }

  row(): Row {
    const { update, comparison } = this;
    const { version, subject, oldId, newId, who, action } = update;
    const { word, icon, color } = appearanceOf(update);
    const move = joined(' ', oldId && `from ${shortId(oldId)}`, newId && `to ${shortId(newId)}`);
    const moved = comparison.from !== undefined;
    const remedy = !this.place.isLatest || !newId ? 'restorable' : moved && 'undoable';
    return {
      label: `${word[0].toUpperCase()}${word.slice(1)}${byWhom(update)}`,
      description: `${formatTime(update.at)}, ${subject || shortId(comparison.to)}`,
      tooltip: joined(
        '\n',
        subject,
        describeUpdate(update),
        who.email,
        `Version ${version}: ${action}, ${move}`,
      ),
      icon,
      color,
      context: joined(' ', 'update id', moved && 'moved', action !== 'observed' && remedy),
    };
  }

  /** Downloads the old and new commits, since a value that was overwritten may never have been fetched. */
  async download(): Promise<void> {
    const { path, from, to } = this.comparison;
    await this.agent.call('downloadObjects', { path, ids: from ? [from, to] : [to] });
  }

  async children(limit: number): Promise<Children> {
    const { agent, comparison, update } = this;
    await this.download();
    if (update.kind !== 'forced') return commitNodes(agent, comparison, limit);
    const reversed = { ...comparison, from: comparison.to, to: comparison.from! };
    return [this.group('Added', 'diff-added', comparison), this.group('Dropped', 'diff-removed', reversed)];
  }

  private group(word: string, icon: string, range: Comparison): TreeNode {
    return {
      key: word,
      row: () => ({ label: `${word} commits`, icon, expanded: true }),
      children: async (limit) => {
        const commits = await commitNodes(this.agent, range, limit);
        return !Array.isArray(commits) && commits.nodes.length === 0
          ? [leaf('none', { label: 'None' })]
          : commits;
      },
    };
  }
}

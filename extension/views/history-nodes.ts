import { shortRef, type ReadOnlyReason, type RefUpdateRecord } from '../../agent/client/index.ts';
import { count } from '../../shared/format.ts';
import { BRANCHES, TAGS } from '../../shared/git/ref-name.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { RefEntry, RefGroup } from '../model/ref-groups.ts';
import { canRestore, listUpdates, paramsOf, valueOf } from '../model/ref-history.ts';
import type { HistoryScope, ListedRef, RefUpdates } from '../model/ref-history.ts';
import type { Comparison } from '../ui/diff.ts';
import { formatTime, joined, shortId } from '../ui/text.ts';
import { ERROR, leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';
import { commitNodes, comparing, hostOf, type ChangesNode } from './commit-nodes.ts';
import { rewriteNodes } from './rewrite-nodes.ts';

/** The row of a remote, or of a folder or a ref with the `refs` that it stands for. */
export type HistoryNode = TreeNode & HistoryScope & { refs?: ListedRef[] };
type ListedScope = HistoryScope & { readOnly?: ReadOnlyReason };
export type RefNode = HistoryNode & { ref: string };

/** `comparison.to` is the value that a restore of this update gives. */
export type UpdateNode = ChangesNode &
  HistoryScope & {
    update: RefUpdateRecord;
    previous?: RefUpdateRecord;
    /** Downloads the old and new commits, since a value that was overwritten may never have been fetched. */
    download(): Promise<unknown>;
  };

const APPEARANCES: Record<RefUpdateRecord['kind'], { word: string; icon: string; color?: string }> = {
  created: { word: 'created', icon: 'add' },
  advanced: { word: 'pushed', icon: 'repo-push' },
  forced: { word: 'force-pushed', icon: 'repo-force-push', color: WARNING },
  deleted: { word: 'deleted', icon: 'trash', color: ERROR },
};

const GROUP_ICONS: Record<RefGroup['kind'], string> = {
  folder: 'symbol-folder',
  tags: 'tag',
  deleted: 'trash',
};

function appearanceOf({ kind, action }: RefUpdateRecord): (typeof APPEARANCES)['created'] {
  return action.startsWith('restore') ? { word: 'restored', icon: 'discard' } : APPEARANCES[kind];
}

/** Neither the agent nor a mirror can tell who made an update on another host. */
export function authorOf({ who, action }: RefUpdateRecord): string | undefined {
  return action === 'observed' || action === 'sync' ? undefined : who.name;
}

/** Such as "Force-pushed". */
export function titleOf(update: RefUpdateRecord): string {
  return appearanceOf(update).word.replace(/^./, (letter) => letter.toUpperCase());
}

/** Such as "force-pushed by Developer, 10:15". */
export function describeUpdate(update: RefUpdateRecord): string {
  const [{ word }, author, time] = [appearanceOf(update), authorOf(update), formatTime(update.at)];
  return author === undefined ? `${word}, seen ${time}` : `${word} by ${author}, ${time}`;
}

export function whyReadOnly(remote: string, reason: ReadOnlyReason): string {
  const advice = 'Use Create Local Branch on the old value';
  if (reason === 'token') return `Your token may only read ${remote}. ${advice}, or ask for write access.`;
  return reason === 'plain'
    ? `${remote} is not a cluster, and the agent never writes to such a remote. ${advice}, and push that yourself.`
    : `The history of ${remote} is a mirror's, which only follows its host. ${advice}, and push that to the host.`;
}

/** The time and the first name, which fit a narrow view. */
function whenAndWho(update: RefUpdateRecord): string {
  return joined(', ', shortTime(update.at), authorOf(update)?.split(' ')[0]);
}

/** Gives the time of day for today, the day for this year, and otherwise the month. */
function shortTime(time: number): string {
  const [date, now] = [new Date(time), new Date()];
  if (date.toDateString() === now.toDateString()) return formatTime(time);
  const detail = date.getFullYear() === now.getFullYear() ? 'day' : 'year';
  return date.toLocaleDateString(undefined, { month: 'short', [detail]: 'numeric' });
}

/** Makes the rows of refs and folders. Their labels leave out `prefix`. */
export function entryNodes(
  agent: AgentConnection,
  scope: ListedScope,
  entries: RefEntry[],
  prefix = '',
): HistoryNode[] {
  return entries.map((entry) =>
    'entries' in entry ? groupNode(agent, scope, entry) : refNode(agent, scope, entry, prefix),
  );
}

function groupNode(agent: AgentConnection, scope: ListedScope, group: RefGroup): HistoryNode {
  const { kind, label, prefix, refs, entries } = group;
  function row(): Row {
    const forced = refs.filter(({ latest }) => latest && appearanceOf(latest) === APPEARANCES.forced).length;
    const description = joined(', ', String(refs.length), forced && `${forced} force-pushed`);
    const spoken = joined(', ', label, count(refs.length, 'ref'), forced && `${forced} force-pushed`);
    return {
      label,
      description,
      spoken,
      tooltip: spoken,
      icon: GROUP_ICONS[kind],
      color: forced ? WARNING : undefined,
    };
  }
  const children = (limit: number): Children => ({
    nodes: entryNodes(agent, scope, entries.slice(0, limit), prefix),
    more: entries.length > limit,
    total: entries.length,
  });
  return { key: `${kind} ${prefix}`, ...scope, refs, row, children };
}

function refNode(agent: AgentConnection, scope: ListedScope, listed: ListedRef, prefix: string): RefNode {
  const { ref, id, latest } = listed;
  function row(): Row {
    const kind = ref.startsWith(BRANCHES) ? 'git-branch' : ref.startsWith(TAGS) ? 'tag' : 'bookmark';
    const { icon = kind, color } = latest && appearanceOf(latest).color ? appearanceOf(latest) : {};
    const label = prefix ? ref.slice(prefix.length) : shortRef(ref);
    const change = latest && describeUpdate(latest);
    return {
      label,
      description: latest ? whenAndWho(latest) : id && shortId(id),
      spoken: joined(', ', label, change ?? (id && shortId(id))),
      tooltip: joined(
        '\n',
        `${ref} on ${scope.remote}`,
        change,
        latest?.subject,
        id,
        latest?.protected && 'Protected',
      ),
      icon,
      color,
      context: 'ref',
    };
  }
  async function children(limit: number): Promise<Children> {
    const history = await listUpdates(agent, scope, { ref, limit });
    const { updates } = history;
    if (updates.length === 0) return [leaf('none', { label: 'No change observed yet' })];
    const nodes = updates.slice(0, limit).map((_, at) => updateNode(agent, scope, history, at));
    return { nodes, more: updates.length > limit };
  }
  const childrenKey = JSON.stringify([scope.repository.path, scope.readOnly, listed]);
  return { key: ref, childrenKey, ...scope, ref, refs: [listed], row, children };
}

function updateNode(
  agent: AgentConnection,
  scope: HistoryScope,
  history: RefUpdates,
  at: number,
): UpdateNode {
  const [update, previous] = [history.updates[at], history.updates.at(at + 1)];
  const { version, subject, oldId, newId, who, action, kind } = update;
  const [path, from, to] = [scope.repository.path, newId && oldId, valueOf(update)];
  function row(): Row {
    const { icon, color } = appearanceOf(update);
    const [label, author] = [titleOf(update), authorOf(update)];
    const move = joined(' ', oldId && `from ${shortId(oldId)}`, newId && `to ${shortId(newId)}`);
    const undoable = at === 0 && from && previous && canRestore(previous, history);
    const refusal = history.readOnly
      ? whyReadOnly(scope.remote, history.readOnly)
      : update.protected && 'The ref is protected, so it cannot be moved back.';
    return {
      label,
      description: joined(', ', whenAndWho(update), subject || shortId(to)),
      spoken: joined(', ', joined(' by ', label, author), formatTime(update.at), subject || shortId(to)),
      tooltip: joined(
        '\n',
        subject,
        describeUpdate(update),
        who.email,
        `Version ${version}: ${action}, ${move}`,
        refusal,
      ),
      icon,
      color,
      context: joined(
        ' ',
        'update id',
        from && 'moved',
        undoable && 'undoable',
        canRestore(update, history) && 'restorable',
      ),
    };
  }
  const download = (): Promise<null> =>
    agent.call('downloadObjects', { ...paramsOf(scope), ids: from ? [from, to] : [to] });
  async function children(limit: number): Promise<Children> {
    await download();
    const host = hostOf(scope.repository, scope.remote);
    if (kind !== 'forced') return commitNodes(agent, { path, from, to, host }, limit);
    const rewrite = { path, name: `${scope.remote}/${shortRef(update.ref)}`, oldId: from!, newId: to };
    // An older agent cannot compare the two sides.
    const nodes = update.ref.startsWith(BRANCHES) ? await rewriteNodes(agent, rewrite).catch(() => []) : [];
    return [
      ...nodes.slice(0, 1),
      rangeNode(agent, 'Added', 'diff-added', { path, from, to, host }),
      rangeNode(agent, 'Dropped', 'diff-removed', { path, from: to, to: from!, host }),
    ];
  }
  return {
    ...comparing(String(version), { path, from, to }),
    ...scope,
    update,
    previous,
    row,
    children,
    download,
  };
}

function rangeNode(agent: AgentConnection, word: string, icon: string, range: Comparison): TreeNode {
  async function children(limit: number): Promise<Children> {
    const commits = await commitNodes(agent, range, limit);
    return !Array.isArray(commits) && commits.nodes.length === 0
      ? [leaf('none', { label: 'None' })]
      : commits;
  }
  return { key: word, row: () => ({ label: `${word} commits`, icon, expanded: true }), children };
}

import type { ReadOnlyReason, RefUpdateRecord, RemoteStatus } from '../../agent/client/index.ts';
import type { AgentConnection } from './agent-connection.ts';
import type { WorkspaceRepository } from './repository.ts';

/** This many of the newest updates are read to order the refs and to show their last change. */
const RECENT_UPDATES = 500;

/** The remote whose history is meant, by its name in a repository. */
export interface HistoryScope {
  repository: WorkspaceRepository;
  remote: string;
}

export interface ListedRef {
  ref: string;
  /** A deleted ref has no id. */
  id?: string;
  /** The ref's last update, if that is among the recent ones. */
  latest?: RefUpdateRecord;
}

export interface RefListing {
  refs: ListedRef[];
  /** How many refs that exist were left out. */
  omitted: number;
  readOnly?: ReadOnlyReason;
}

export interface RefUpdates {
  /** The newest comes first. */
  updates: RefUpdateRecord[];
  readOnly?: ReadOnlyReason;
}

/** The parameters by which the agent's methods know a scope. */
export function paramsOf({ repository, remote }: HistoryScope): { path: string; remote: string } {
  return { path: repository.path, remote };
}

/** Why nothing can be restored on a remote, as far as its status tells. */
export function readOnlyReason({
  plain,
  via,
}: Pick<RemoteStatus, 'plain' | 'via'>): ReadOnlyReason | undefined {
  return plain ? 'plain' : via ? 'mirror' : undefined;
}

function readOnlyOf(
  { repository, remote }: HistoryScope,
  { readOnly, updates }: { readOnly?: ReadOnlyReason | false; updates: RefUpdateRecord[] },
): ReadOnlyReason | undefined {
  if (readOnly !== undefined) return readOnly || undefined;
  // An agent of the first release does not say, but only a mirror syncs.
  const status = repository.remotes.find(({ name }) => name === remote) ?? {};
  return readOnlyReason(status) ?? (updates.at(0)?.action === 'sync' ? 'mirror' : undefined);
}

/** Lists the default branch, then the refs that were changed or deleted recently, then up to `limit` others. */
export async function listRefs(
  agent: AgentConnection,
  scope: HistoryScope,
  { search, limit }: { search: string; limit: number },
): Promise<RefListing> {
  const [live, recent] = await Promise.all([
    agent.call('clusterRefs', { ...paramsOf(scope), search, limit }),
    agent.call('history', { ...paramsOf(scope), search, limit: RECENT_UPDATES }),
  ]);
  const refs = new Map<string, ListedRef>(live.refs.slice(0, 1).map((first) => [first.ref, first]));
  for (const latest of recent.updates) {
    if (!refs.get(latest.ref)?.latest) refs.set(latest.ref, { ref: latest.ref, id: latest.newId, latest });
  }
  for (const each of live.refs) if (!refs.has(each.ref)) refs.set(each.ref, each);
  const existing = [...refs.values()].filter(({ id }) => id).length;
  const omitted = live.total > live.refs.length ? Math.max(0, live.total - existing) : 0;
  return { refs: [...refs.values()], omitted, readOnly: readOnlyOf(scope, recent) };
}

/** Lists up to `limit + 1` of a ref's newest updates. The extra one shows the caller that there are more. */
export async function listUpdates(
  agent: AgentConnection,
  scope: HistoryScope,
  { ref, limit }: { ref: string; limit: number },
): Promise<RefUpdates> {
  const updates: RefUpdateRecord[] = [];
  for (let page: string | undefined; ;) {
    const answer = await agent.call('history', {
      ...paramsOf(scope),
      ref,
      page,
      limit: limit + 1 - updates.length,
    });
    updates.push(...answer.updates);
    page = answer.nextPage;
    if (!page || updates.length > limit)
      return { updates, readOnly: readOnlyOf(scope, { ...answer, updates }) };
  }
}

/** The value that a restore of `update` gives: its new one, or the one that it deleted. */
export function valueOf({ newId, oldId }: RefUpdateRecord): string {
  return (newId ?? oldId)!;
}

/** Whether the remote would accept a restore of `update`, and that would change the ref. */
export function canRestore(update: RefUpdateRecord, { updates: [latest], readOnly }: RefUpdates): boolean {
  // A protected ref may be created again, but not moved back.
  const mayChange = !latest.protected || !latest.newId;
  return !readOnly && mayChange && valueOf(update) !== latest.newId;
}

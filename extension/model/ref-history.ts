import type { RefUpdateRecord } from '../../agent/client/index.ts';
import type { AgentLink } from './agent-link.ts';
import type { WorkspaceRepository } from './repository.ts';

/** Refs are ordered and marked by this many of the newest updates. */
const RECENT_UPDATES = 200;

export interface ListedRef {
  ref: string;
  /** Absent if it has been deleted. */
  id?: string;
  /** Known only if it is recent. */
  latest?: RefUpdateRecord;
}

/** The default branch, then the refs that changed lately, deleted ones too, then the others. */
export async function listRefs(
  link: AgentLink,
  { path }: WorkspaceRepository,
  { search, limit }: { search: string; limit: number },
): Promise<{ refs: ListedRef[]; total: number }> {
  const [live, { updates }] = await Promise.all([
    link.call('clusterRefs', { path, search, limit }),
    link.call('history', { path, search, limit: RECENT_UPDATES }),
  ]);
  const refs = new Map<string, ListedRef>(live.refs.slice(0, 1).map((first) => [first.ref, first]));
  for (const latest of updates) {
    if (!refs.get(latest.ref)?.latest) refs.set(latest.ref, { ref: latest.ref, id: latest.newId, latest });
  }
  const deleted = [...refs.values()].filter(({ id }) => !id).length;
  for (const each of live.refs) if (!refs.has(each.ref)) refs.set(each.ref, each);
  return { refs: [...refs.values()].slice(0, limit), total: live.total + deleted };
}

/** The newest updates of one ref: `limit` of them, and one more if there is one. */
export async function listUpdates(
  link: AgentLink,
  { path }: WorkspaceRepository,
  { ref, limit }: { ref: string; limit: number },
): Promise<RefUpdateRecord[]> {
  const updates: RefUpdateRecord[] = [];
  let page: string | undefined;
  do {
    const answer = await link.call('history', { path, ref, page, limit: limit + 1 - updates.length });
    updates.push(...answer.updates);
    page = answer.nextPage;
  } while (page && updates.length <= limit);
  return updates;
}

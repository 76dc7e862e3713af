import type { RefUpdateRecord } from '../../agent/client/index.ts';
import type { AgentConnection } from './agent-connection.ts';
import type { WorkspaceRepository } from './repository.ts';

/** This many of the newest updates are read to order the refs and to show their last change. */
const RECENT_UPDATES = 200;

export interface ListedRef {
  ref: string;
  /** A deleted ref has no id. */
  id?: string;
  /** The ref's last update, if that is among the recent ones. */
  latest?: RefUpdateRecord;
}

/** Lists the default branch, then the refs that were changed or deleted recently, then the others. */
export async function listRefs(
  agent: AgentConnection,
  { path }: WorkspaceRepository,
  { search, limit }: { search: string; limit: number },
): Promise<{ refs: ListedRef[]; total: number }> {
  const [live, { updates }] = await Promise.all([
    agent.call('clusterRefs', { path, search, limit }),
    agent.call('history', { path, search, limit: RECENT_UPDATES }),
  ]);
  const refs = new Map<string, ListedRef>(live.refs.slice(0, 1).map((first) => [first.ref, first]));
  for (const latest of updates) {
    if (!refs.get(latest.ref)?.latest) refs.set(latest.ref, { ref: latest.ref, id: latest.newId, latest });
  }
  const deleted = [...refs.values()].filter(({ id }) => !id).length;
  for (const each of live.refs) if (!refs.has(each.ref)) refs.set(each.ref, each);
  return { refs: [...refs.values()].slice(0, limit), total: live.total + deleted };
}

/** Lists up to `limit + 1` of a ref's newest updates. The extra one shows the caller that there are more. */
export async function listUpdates(
  agent: AgentConnection,
  { path }: WorkspaceRepository,
  { ref, limit }: { ref: string; limit: number },
): Promise<RefUpdateRecord[]> {
  const updates: RefUpdateRecord[] = [];
  let page: string | undefined;
  do {
    const answer = await agent.call('history', { path, ref, page, limit: limit + 1 - updates.length });
    updates.push(...answer.updates);
    page = answer.nextPage;
  } while (page && updates.length <= limit);
  return updates;
}

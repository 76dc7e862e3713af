// Answers what the remotes have that the current branch lacks.
import type { Page } from '../../client/browse-api.ts';
import type { Incoming, Push } from '../../client/team-api.ts';
import type { Worktree } from '../../git/worktree.ts';
import { shortName } from '../upstreams.ts';
import type { Comparison, Team } from './team.ts';

/** `pushes` are the recorded ones, with the newest first. */
export async function listIncoming(
  team: Team,
  worktree: Worktree,
  { skip = 0, limit, all }: Page & { all?: boolean },
  pushes: Push[],
  signal: AbortSignal,
): Promise<Incoming> {
  const comparison = await team.compare(worktree, signal, all === true);
  const { branch, head, stale } = comparison;
  const branches = comparison.branches.filter(({ isOwn, isLocal }) => !(isOwn && isLocal));
  return {
    branch,
    head: head.id,
    branches: branches.slice(skip, skip + limit).map(({ summary }) => summary),
    total: branches.length,
    stale,
    forced: await unsettledForcePush(team, comparison, pushes, signal),
  };
}

async function unsettledForcePush(
  { store }: Team,
  { head, upstream }: Comparison,
  pushes: Push[],
  signal: AbortSignal,
): Promise<Push | undefined> {
  if (!upstream || !head.id) return undefined;
  const push = pushes.find(({ kind, name }) => kind === 'forced' && name === shortName(upstream.tracking));
  if (!push?.oldId || (await store.read([push.oldId], signal)).size === 0) return undefined;
  const [ahead] = await store.own([head.id], [upstream.id], signal);
  const [neverPushed] = await store.own([head.id], [upstream.id, push.oldId], signal);
  return neverPushed.count < ahead.count ? push : undefined;
}

import { decodeText, encodeText } from '../../shared/bytes.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { PrefetchResult } from '../client/api.ts';
import type { ForcedUpstream } from '../client/browse-api.ts';
import { ownPushes } from '../git/reflog.ts';
import { prefetchName } from '../git/refs.ts';
import type { Repository } from '../git/repository.ts';
import { listCheckouts } from '../git/worktree.ts';
import { countMove } from './commits.ts';

export function shortName(ref: RefName): string {
  return decodeText(ref.replace(/^refs\/(heads\/|remotes\/)?/, ''));
}

/** Finds the upstreams of checked-out branches that a prefetch shows to be force-pushed, except by the user. */
export async function forcedUpstreams(
  repository: Repository,
  { remote, moved }: PrefetchResult,
  signal: AbortSignal,
): Promise<ForcedUpstream[]> {
  const forced: ForcedUpstream[] = [];
  const checkouts = await listCheckouts(repository, signal);
  for (const { branch, id, upstream, worktree } of checkouts) {
    const move = moved.find(({ ref }) => encodeText(ref) === prefetchName(upstream));
    if (!move?.newId || move.newId === id) continue;
    const args = ['rev-list', '--no-walk', '--ignore-missing', '--stdin'];
    const fetched = (await repository.git(args, { input: `${upstream}\n`, signal })).trim();
    const { source, oldId = fetched, newId } = move;
    if (!oldId || oldId === newId) continue;
    // A fetch that came before this prefetch must not hide the force push.
    if (fetched === newId && (await ownPushes(repository, [upstream], signal))(upstream, newId)) continue;
    const { dropped } = await countMove(repository, { from: oldId, to: newId }, signal);
    const names = { branch: shortName(branch), upstream: shortName(upstream) };
    if (dropped > 0) forced.push({ worktree, ...names, remote, source, oldId, newId, dropped });
  }
  return forced;
}

import { decodeText, encodeText } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { PrefetchResult } from '../client/api.ts';
import type { ForcedUpstream } from '../client/browse-api.ts';
import { ownPushes } from '../git/reflog.ts';
import { prefetchName } from '../git/refs.ts';
import type { Repository } from '../git/repository.ts';
import { fromLines } from '../git/run.ts';
import { countMove } from './commits.ts';

interface Checkout {
  branch: RefName;
  id: ObjectId;
  upstream: RefName;
  worktree: string;
}

export function shortName(ref: RefName): string {
  return decodeText(ref.replace(/^refs\/(heads\/|remotes\/)?/, ''));
}

/** The branches that are checked out in some worktree and have an upstream. */
export async function listCheckouts(repository: Repository, signal?: AbortSignal): Promise<Checkout[]> {
  const format =
    '%(if)%(worktreepath)%(then)%(refname)%00%(objectname)%00%(upstream)%00%(worktreepath)%(end)';
  return fromLines(await repository.git(['for-each-ref', `--format=${format}`, 'refs/heads'], { signal }))
    .map((line) => line.split('\0'))
    .filter(([, , upstream]) => upstream)
    .map(([branch, id, upstream, worktree]) => ({ branch, id, upstream, worktree: decodeText(worktree) }));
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

// Describes the branches that a prefetch has moved as pushes, for the activity log.
import { encodeText, type ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { RefName } from '../../../shared/git/ref-name.ts';
import type { PrefetchResult } from '../../client/api.ts';
import type { Push } from '../../client/team-api.ts';
import type { GitConfig } from '../../git/config.ts';
import { resolveNames } from '../../git/objects.ts';
import { ownPushes } from '../../git/reflog.ts';
import { prefetchName } from '../../git/refs.ts';
import { readRemotes, trackingPrefix } from '../../git/remotes.ts';
import { shortName } from '../upstreams.ts';
import type { CommitStore } from './commit-store.ts';
import { defaultBranchCandidates, trackingOf } from './remote-branches.ts';

/** One prefetch adds at most this many pushes, those with the newest commits. */
const MAX_AT_ONCE = 100;
const MAX_AUTHORS = 20;

export interface PrefetchContext {
  store: CommitStore;
  config: GitConfig;
  /** The pushes were made between this time and now. It is absent for a remote's first prefetch. */
  since?: number;
  /** Whether the user's branch patterns cover a ref of the remote, and whether they did at the prefetch before. */
  isSelected: (source: RefName) => boolean;
  wasSelected: (source: RefName) => boolean;
  signal: AbortSignal;
}

/** Each remote's default branch at its prefetched value. It reads single refs, since there may be very many. */
async function defaultTips({ store, config, signal }: PrefetchContext): Promise<Map<RefName, ObjectId>> {
  const { repository } = store;
  const tips = new Map<RefName, ObjectId>();
  for (const { name: remote } of readRemotes(config)) {
    const args = ['symbolic-ref', '--quiet', '--', `refs/remotes/${remote}/HEAD`];
    const head = (await repository.git(args, { signal }).catch(() => '')).slice(0, -1);
    const names = defaultBranchCandidates(
      remote,
      config,
      head.startsWith(trackingPrefix(remote)) ? head : undefined,
    );
    const lookups = names.flatMap((name) => [prefetchName(name), name]);
    const ids = await resolveNames(repository, lookups, { signal });
    const found = names.find((name) => ids.has(prefetchName(name)) || ids.has(name));
    if (found) tips.set(found, ids.get(prefetchName(found)) ?? ids.get(found)!);
  }
  return tips;
}

export async function describePushes(
  { remote, moved }: PrefetchResult,
  context: PrefetchContext,
): Promise<Omit<Push, 'number'>[]> {
  const { store, config, since, isSelected, wasSelected, signal } = context;
  const now = Date.now();
  let moves = moved.flatMap(({ ref, ...move }) =>
    trackingOf(ref) && isSelected(encodeText(move.source)) ? { ...move, tracking: trackingOf(ref)! } : [],
  );
  // A ref that is prefetched for the first time is measured from the user's last fetch.
  const isFirst = (source: string): boolean => since === undefined || !wasSelected(encodeText(source));
  const names = moves.flatMap(({ tracking, source }) => (isFirst(source) ? tracking : []));
  const fetched = await resolveNames(store.repository, names, { signal });
  moves = moves.map((move) => ({ ...move, oldId: move.oldId ?? fetched.get(move.tracking) }));
  moves = moves.filter(({ oldId, newId }) => oldId !== newId);
  if (moves.length === 0) return [];
  const tips = await store.read(
    moves.map(({ oldId, newId }) => (newId ?? oldId)!),
    signal,
  );
  const newest = moves
    .flatMap((move) =>
      tips.has((move.newId ?? move.oldId)!) ? { ...move, tip: tips.get((move.newId ?? move.oldId)!)! } : [],
    )
    .sort((a, b) => b.tip.at - a.tip.at)
    .slice(0, MAX_AT_ONCE);
  const defaults = await defaultTips(context);
  const wasPushedHere = await ownPushes(
    store.repository,
    newest.map(({ tracking }) => tracking),
    signal,
  );
  const email = (config.get('committer.email') ?? config.get('user.email'))?.toLowerCase();

  // One walk serves all new branches.
  const created = newest.flatMap(({ oldId, newId }) => (newId && !oldId ? newId : []));
  await store.own(created, [...defaults.values()], signal);
  const pushes: Omit<Push, 'number'>[] = [];
  for (const { tracking, source, oldId, newId, tip } of newest) {
    const common = { remote, name: shortName(tracking), source, oldId, newId, subject: tip.subject };
    if (!newId) {
      pushes.push({
        ...common,
        kind: 'deleted',
        at: now,
        authors: [],
        bases: [],
        commits: 0,
        dropped: 0,
        unread: false,
      });
      continue;
    }
    const trunks = defaults.has(tracking) ? [] : [...defaults.values()];
    const [added] = await store.own([newId], oldId ? [oldId, ...trunks] : trunks, signal);
    const dropped = oldId ? (await store.own([oldId], [newId], signal))[0].count : 0;
    const kind = !oldId ? 'created' : dropped > 0 ? 'forced' : 'advanced';
    const isOwn =
      wasPushedHere(tracking, newId) || (added.count > 0 && tip.committer.email.toLowerCase() === email);
    pushes.push({
      ...common,
      kind,
      at: Math.min(now, Math.max(tip.at, since ?? 0)),
      // The commit at which a branch was created or reset says nothing about who did that.
      by:
        added.count === 0
          ? undefined
          : kind === 'forced'
            ? tip.committer
            : { name: tip.author, email: tip.email },
      authors: [...added.authors].slice(0, MAX_AUTHORS).map(([address, name]) => `${name} <${address}>`),
      // If the push has merged the default branch, a diff from there leaves out that branch's changes.
      bases: added.bases.toSorted((a, b) => Number(a === oldId) - Number(b === oldId)),
      commits: added.count,
      dropped,
      unread: !isOwn && !isFirst(source),
    });
  }
  return pushes;
}

/** Keeps the pushes that have a commit by `author`, and that change the file or folder `file`. */
export async function filterPushes(
  pushes: Push[],
  { author, file }: { author?: string; file?: ByteString },
  store: CommitStore,
  signal: AbortSignal,
): Promise<Push[]> {
  const isBy = (text: string): boolean => text.toLowerCase().includes(author!.toLowerCase());
  const matching = author
    ? pushes.filter(({ authors, by }) => authors.some(isBy) || (by && isBy(`${by.name} <${by.email}>`)))
    : pushes;
  if (!file) return matching;
  // Git may have pruned the commits of an old push.
  const present = await store.read(
    matching.flatMap(({ newId, bases }) => [...bases.slice(0, 1), ...(newId ? [newId] : [])]),
    signal,
  );
  const readable = matching.filter(({ newId = '', bases }) => present.has(newId) && present.has(bases[0]));
  const ranges = readable.map(({ newId, bases }) => ({ tip: newId!, bases: bases.slice(0, 1) }));
  const changes = await store.changes(ranges, signal);
  return readable.filter((_, at) => changes[at].covers(file));
}

// Chooses the commits that a fetch offers as common. A poor choice costs bytes, never correctness.
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { TAGS } from '../../../shared/git/ref-name.ts';
import type { FilterReport } from '../../client/explain-api.ts';
import type { LocalRefs } from '../../git/refs.ts';
import { fromLines } from '../../git/run.ts';
import type { Connection } from '../../remote/connection.ts';
import type { Exchange, TransferContext } from '../exchange.ts';
import { findFrontier, type FrontierWalk, type RemoteCommits } from './frontier.ts';
import { LocalHistory } from './local-history.ts';

export const MAX_HAVES = 1024;
/** Branches reach nearly every tag, so more of them would only lengthen the request. */
const MAX_TAGS = 16;
const RECENT_COMMITS = 256;
const SAMPLED_COMMITS = 50_000;
const SAMPLE_STRIDE = 64;

export interface HaveSource extends TransferContext {
  local: LocalRefs;
  /** The current values of the refs that are about to move. */
  previous: ObjectId[];
}

/** The cluster's commits according to the connection's refs and filters, less those that a node called `unknown`. */
export function remoteCommits({ refs, filters }: Connection, unknown = new Set<ObjectId>()): RemoteCommits {
  return {
    has: (id) => (refs?.refs.isTip(id) ?? false) && !unknown.has(id),
    mayHave: (id) => !unknown.has(id) && filters.mayHave(id),
  };
}

export function filterReport({ filters: { count, bytes } }: Connection, walk: FrontierWalk): FilterReport {
  const { commitsChecked, falsePositivesCaught, localOnly } = walk;
  return { filters: count, bytes, commitsChecked, skipped: localOnly.size, falsePositivesCaught };
}

/** The commits that the cluster probably has, the most useful first. It records the filters' work in `exchange`. */
export async function probableHaves(source: HaveSource, exchange: Exchange): Promise<ObjectId[]> {
  const { connection, signal } = source;
  const tips = localTips(source);
  const remote = remoteCommits(connection, new Set(exchange.unknownHaves));
  if (!connection.filters.known) {
    const previous = new Set(source.previous);
    return tips.filter((id) => previous.has(id) || remote.has(id)).slice(0, MAX_HAVES);
  }
  const walk = await LocalHistory.use(source, async (history) => {
    return (history.lastWalk = await findFrontier(history, tips, remote, new TimeSlice(signal)));
  });
  exchange.filter = filterReport(connection, walk);
  exchange.localOnlyTips = walk.localOnlyTips;
  const { commonTips, frontier } = walk;
  const half = MAX_HAVES / 2;
  return [...new Set([...commonTips.slice(0, half), ...frontier, ...commonTips])].slice(0, MAX_HAVES);
}

/** The haves of a last round, after a false positive: the tips, the recent commits, and a sample of older ones. */
export async function fallbackHaves(source: HaveSource, exchange: Exchange): Promise<ObjectId[]> {
  const { repository, signal } = source;
  const history = fromLines(
    await repository.git(['rev-list', '--all', `--max-count=${SAMPLED_COMMITS}`], { signal }),
  );
  const sample = history.filter((_, at) => at < RECENT_COMMITS || at % SAMPLE_STRIDE === 0);
  const unknown = new Set(exchange.unknownHaves);
  const haves = new Set([...exchange.haves, ...localTips(source).slice(0, 2 * MAX_HAVES), ...sample]);
  return [...haves].filter((id) => !unknown.has(id));
}

/** The local tips in this order: refs about to move, the cluster's HEAD, remote-tracking refs, other refs, tags. */
function localTips({ local, previous, connection: { refs } }: HaveSource): ObjectId[] {
  const remote: ObjectId[] = [];
  const own: ObjectId[] = [];
  const tagged: ObjectId[] = [];
  for (const [name, { id, type }] of local) {
    const theirs = refs?.refs.get(name);
    if (type === 'tag' && theirs?.id === id && theirs.peeled) tagged.push(theirs.peeled);
    if (type !== 'commit') continue;
    if (name.startsWith(TAGS)) tagged.push(id);
    else (/^refs\/(remotes|prefetch)\//.test(name) ? remote : own).push(id);
  }
  const all = new Set([...remote, ...own, ...tagged.slice(-MAX_TAGS)]);
  const first = previous.concat(refs?.resolve('HEAD') ?? []).filter((id) => all.has(id));
  return [...new Set([...first, ...all])];
}

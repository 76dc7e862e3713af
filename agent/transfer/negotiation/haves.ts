// Chooses the commits that a fetch offers as common. A poor choice costs bytes, never correctness.
import type { ObjectId } from '../../../shared/git/object-id.ts';
import { TAGS } from '../../../shared/git/ref-name.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { Connection } from '../../remote/connection.ts';
import type { Exchange } from '../exchange.ts';
import type { GitConfig } from '../../git/config.ts';
import { fromLines } from '../../git/run.ts';
import type { LocalRefs } from '../../git/refs.ts';
import type { Repository } from '../../git/repository.ts';
import { beliefsOf, filterReport } from './beliefs.ts';
import { LocalHistory } from './local-history.ts';
import { survey, type Survey } from './frontier.ts';

export const MAX_HAVES = 1024;
/** Branches reach nearly every tag, so more of them would only lengthen the request. */
const MAX_TAGS = 16;
const RECENT_COMMITS = 256;
const SAMPLED_COMMITS = 50_000;
const SAMPLE_STRIDE = 64;

export interface HaveSource {
  repository: Repository;
  config: GitConfig;
  connection: Connection;
  local: LocalRefs;
  /** The present values of the refs that are about to move. */
  previous: ObjectId[];
  signal?: AbortSignal;
}

/** The commits that the cluster probably has, those that matter most first. It notes the filters' work in `exchange`. */
export async function probableHaves(source: HaveSource, exchange: Exchange): Promise<ObjectId[]> {
  const { repository, config, connection, signal } = source;
  const tips = localTips(source);
  const beliefs = beliefsOf(connection, new Set(exchange.unknownHaves));
  if (!connection.filters.known) {
    const previous = new Set(source.previous);
    return tips.filter((id) => previous.has(id) || beliefs.has(id)).slice(0, MAX_HAVES);
  }
  const history = await LocalHistory.open(repository, config.hash, signal);
  let found: Survey;
  try {
    found = history.lastSurvey = await survey(history, tips, beliefs, new TimeSlice(signal));
  } finally {
    await history.close();
  }
  exchange.filter = filterReport(connection, found);
  exchange.localOnlyTips = found.lackingTips;
  const { commonTips, frontier } = found;
  const half = MAX_HAVES / 2;
  return [...new Set([...commonTips.slice(0, half), ...frontier, ...commonTips])].slice(0, MAX_HAVES);
}

/** For a last round, when the filters have misled: the tips, the recent commits, and a sample of older ones. */
export async function widerHaves(source: HaveSource, exchange: Exchange): Promise<ObjectId[]> {
  const { repository, signal } = source;
  const history = fromLines(
    await repository.git(['rev-list', '--all', `--max-count=${SAMPLED_COMMITS}`], { signal }),
  );
  const sample = history.filter((_, at) => at < RECENT_COMMITS || at % SAMPLE_STRIDE === 0);
  const unknown = new Set(exchange.unknownHaves);
  const haves = new Set([...exchange.haves, ...localTips(source).slice(0, 2 * MAX_HAVES), ...sample]);
  return [...haves].filter((id) => !unknown.has(id));
}

/** The commits that refs name: the moving ones, the cluster's HEAD, remotes' branches, the rest, then tags. */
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

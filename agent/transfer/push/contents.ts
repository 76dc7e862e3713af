// Decides what a push assumes the cluster to have, and what its pack holds.
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { parseTag } from '../../../shared/git/commit.ts';
import { fromHex, type ObjectId } from '../../../shared/git/object-id.ts';
import { planDifference, runPlan } from '../../../shared/graph/planner.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { FilterReport } from '../../client/explain-api.ts';
import { clusterUrl, withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import type { Connection } from '../../remote/connection.ts';
import { beliefsOf, filterReport } from '../negotiation/beliefs.ts';
import { MAX_HAVES } from '../negotiation/haves.ts';
import { LocalHistory } from '../negotiation/local-history.ts';
import { survey, type Beliefs, type Survey } from '../negotiation/frontier.ts';
import type { GitConfig } from '../../git/config.ts';
import { presentObjects } from '../../git/objects.ts';
import { listRefs, prefetchName } from '../../git/refs.ts';
import { readRemotes, trackingPrefix } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { LocalGraph } from './local-graph.ts';
import { objectList } from './object-list.ts';

/** Git reads trees many times faster than they pass through a pipe, so a longer walk is left to it. */
const MAX_TREE_READS = 500;
const MAX_PLANNED_COMMITS = 500;

export interface PushSource {
  repository: Repository;
  config: GitConfig;
  connection: Connection;
  /** The new values of the refs, of any type, and the old ones. */
  tips: ObjectId[];
  previous: ObjectId[];
  signal?: AbortSignal;
}

export interface Contents {
  assumed: ObjectId[];
  /** The input of `git pack-objects`: objects, or with `revs` the ends of a walk. Absent if no pack is needed. */
  pack?: { lines: ByteString[]; revs: boolean };
  explanation?: wire.Explanation.$Properties;
  filter?: FilterReport;
}

/** Trusts the filters. */
export async function probableContents(source: PushSource): Promise<Contents> {
  const { repository, config, connection, signal } = source;
  if (source.tips.length === 0) return { assumed: [] };
  if (connection.missing || (!connection.refs?.refs.hasTips && connection.filters.count === 0))
    return leftToGit(source.tips, [], 'the cluster has nothing yet, so Git packs the whole history');
  if (!connection.filters.known) return cautiousContents(source, new Set());

  const heard = beliefsOf(connection, new Set());
  // The old values are newer than the filters if another push has just ended.
  const previous = new Set(source.previous);
  const beliefs = { ...heard, has: (id: ObjectId) => previous.has(id) || heard.has(id) };
  const history = await LocalHistory.open(repository, config.hash, signal);
  try {
    const { held, tags, commits, others } = await peel(history, source.tips, beliefs);
    const found = await survey(history, commits, beliefs, new TimeSlice(signal));
    const assumed = [...new Set([...found.frontier, ...found.commonTips, ...held])];
    const filter = filterReport(connection, found);
    const obstacle = whyNotPlanned(config, found, others);
    if (obstacle) return { ...leftToGit(source.tips, assumed, obstacle), filter };
    if (found.lacking.size === 0) {
      return { assumed, filter, pack: tags.length > 0 ? { lines: tags, revs: false } : undefined };
    }

    const graph = new LocalGraph(history, found);
    const wants = commits.filter((id) => found.lacking.has(id)).map((id) => graph.position(id));
    const haves = found.frontier.map((id) => graph.position(id));
    const plan = await planDifference(graph, { wants, haves }, new TimeSlice(signal));
    const { strategy, reason, estimates, question } = plan;
    const frontier = question.range.frontier.map((commit) => fromHex(graph.id(commit)));
    if (estimates[strategy.name] > MAX_TREE_READS) {
      const long = leftToGit(source.tips, assumed, 'the walk is long, and Git does a long one faster');
      return { ...long, filter, explanation: { ...long.explanation, estimates, frontier } };
    }
    const { objects, commitsVisited, treesVisited } = await runPlan(plan);
    return {
      assumed,
      filter,
      pack: { lines: [...(await objectList(graph, question.range, objects)), ...tags], revs: false },
      explanation: { strategy: strategy.name, reason, estimates, commitsVisited, treesVisited, frontier },
    };
  } finally {
    await history.close();
  }
}

/** Ignores the filters, and assumes only what the cluster has said that it has, now or in an earlier fetch. */
export async function cautiousContents(
  source: PushSource,
  unknown: ReadonlySet<ObjectId>,
  confirmed: ObjectId[] = [],
): Promise<Contents> {
  const { repository, config, connection, signal } = source;
  const here = withoutCredentials(connection.url);
  const prefixes = readRemotes(config)
    .filter(({ url }) => withoutCredentials(clusterUrl(url) ?? '') === here)
    .flatMap(({ name }) => [trackingPrefix(name), prefetchName(trackingPrefix(name))]);
  const tracking = [...(await listRefs(repository, signal))]
    .filter(([name]) => prefixes.some((prefix) => name.startsWith(prefix)))
    .map(([, { id }]) => id);
  const head = connection.refs?.resolve('HEAD') ?? [];
  const known = new Set(
    confirmed.concat(source.previous, head, tracking, connection.refs?.refs.tips() ?? []),
  );
  const candidates = [...known].filter((id) => !unknown.has(id)).slice(0, 8 * MAX_HAVES);
  const present = await presentObjects(repository, candidates, { signal });
  const assumed = candidates.filter((id) => present.has(id)).slice(0, MAX_HAVES);
  const cause =
    unknown.size > 0 ? 'the cluster lacked a commit that it seemed to have' : 'there are no filters';
  return leftToGit(source.tips, assumed, `${cause}, so Git walks from the cluster's refs`);
}

export function leftToGit(tips: ObjectId[], assumed: ObjectId[], reason: string): Contents {
  const lines = [...tips, ...assumed.map((id) => `^${id}`)];
  return { assumed, pack: { lines, revs: true }, explanation: { strategy: 'git', reason } };
}

function whyNotPlanned(config: GitConfig, found: Survey, others: ObjectId[]): string | undefined {
  const { complete, lacking, frontier } = found;
  if (others.length > 0) return 'a ref names a tree or a blob, so Git lists the objects';
  if (lacking.size === 0 && complete) return undefined;
  if (config.partial) return 'a partial clone may lack trees, so Git lists the objects';
  if (complete && frontier.length === 0) return 'no history is common, so Git packs all of it';
  if (!complete || lacking.size > MAX_PLANNED_COMMITS)
    return 'many commits are new, and Git does a long walk faster';
  return undefined;
}

/** Sorts the tips, and the objects that tags among them lead to. `held` are those that the cluster's refs name. */
async function peel(
  history: LocalHistory,
  tips: ObjectId[],
  cluster: Beliefs,
): Promise<Record<'held' | 'tags' | 'commits' | 'others', ObjectId[]>> {
  const sorted = { held: [], tags: [], commits: [], others: [] } as Awaited<ReturnType<typeof peel>>;
  const pending = new Set(tips);
  for (const id of pending) {
    const object = await history.objects.read(id);
    if (cluster.has(id) && object) sorted.held.push(id);
    else if (!object) throw new DhtError('object-not-found', `this repository has no object ${id} to push`);
    else if (object.type === 'commit') sorted.commits.push(id);
    else if (object.type !== 'tag') sorted.others.push(id);
    else {
      sorted.tags.push(id);
      pending.add(parseTag(object.data, history.hash).object);
    }
  }
  return sorted;
}

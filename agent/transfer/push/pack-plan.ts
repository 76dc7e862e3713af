// Decides what a push assumes the cluster to have, and what its pack holds.
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { parseTag } from '../../../shared/git/commit.ts';
import { fromHex, type ObjectId } from '../../../shared/git/object.ts';
import { planDifference, runPlan } from '../../../shared/graph/planner.ts';
import { clusterUrl, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { FilterReport } from '../../client/explain-api.ts';
import type { GitConfig } from '../../git/config.ts';
import { presentObjects } from '../../git/objects.ts';
import { listRefs, prefetchName } from '../../git/refs.ts';
import { readRemotes, trackingPrefix } from '../../git/remotes.ts';
import type { TransferContext } from '../exchange.ts';
import { findFrontier, type FrontierWalk, type RemoteCommits } from '../negotiation/frontier.ts';
import { filterReport, MAX_HAVES, remoteCommits } from '../negotiation/haves.ts';
import { LocalHistory } from '../negotiation/local-history.ts';
import { LocalGraph, packObjectsInput } from './local-graph.ts';

/** Git reads trees many times faster than they pass through a pipe, so a longer walk is left to it. */
const MAX_TREE_READS = 500;
const MAX_PLANNED_COMMITS = 500;

interface PushSource extends TransferContext {
  /** The new values of the refs, of any type, and the old ones. */
  tips: ObjectId[];
  previous: ObjectId[];
}

export interface PackPlan {
  /** The commits that the cluster is assumed to have. */
  assumed: ObjectId[];
  /** The input of `git pack-objects`: objects, or with `revs` a revision range. Absent if no pack is needed. */
  pack?: { lines: ByteString[]; revs: boolean };
  explanation?: wire.Explanation.$Properties;
  filter?: FilterReport;
}

/** Assumes what the Bloom filters say, and lists the objects itself if that takes only a short walk. */
export async function planWithFilters(source: PushSource): Promise<PackPlan> {
  const { config, connection, signal } = source;
  if (source.tips.length === 0) return { assumed: [] };
  if (connection.repositoryMissing || (!connection.refs?.refs.hasTips && connection.filters.count === 0))
    return planGitWalk(source.tips, [], 'the cluster has nothing yet, so Git packs the whole history');
  if (!connection.filters.known) return planWithoutFilters(source, new Set());

  const known = remoteCommits(connection);
  // The old values are newer than the filters if another push has just ended.
  const previous = new Set(source.previous);
  const remote = { ...known, has: (id: ObjectId) => previous.has(id) || known.has(id) };
  return LocalHistory.use(source, async (history) => {
    const { common, tags, commits, others } = await peel(history, source.tips, remote);
    const walk = await findFrontier(history, commits, remote, new TimeSlice(signal));
    const assumed = [...new Set([...walk.frontier, ...walk.commonTips, ...common])];
    const filter = filterReport(connection, walk);
    const gitReason = whyGitWalks(config, walk, others);
    if (gitReason) return { ...planGitWalk(source.tips, assumed, gitReason), filter };
    if (walk.localOnly.size === 0)
      return { assumed, filter, pack: tags.length > 0 ? { lines: tags, revs: false } : undefined };

    const graph = new LocalGraph(history, walk);
    const wants = commits.filter((id) => walk.localOnly.has(id)).map((id) => graph.position(id));
    const haves = walk.frontier.map((id) => graph.position(id));
    const plan = await planDifference(graph, { wants, haves }, new TimeSlice(signal));
    const { strategy, reason, estimates } = plan;
    const { range } = plan.query;
    const frontier = range.frontier.map((commit) => fromHex(graph.id(commit)));
    if (estimates[strategy.name] > MAX_TREE_READS) {
      const byGit = planGitWalk(source.tips, assumed, 'many trees have to be read, which Git does faster');
      return { ...byGit, filter, explanation: { ...byGit.explanation, estimates, frontier } };
    }
    const { objects, commitsVisited, treesVisited } = await runPlan(plan);
    return {
      assumed,
      filter,
      pack: { lines: [...(await packObjectsInput(graph, range, objects)), ...tags], revs: false },
      explanation: { strategy: strategy.name, reason, estimates, commitsVisited, treesVisited, frontier },
    };
  });
}

/** Assumes only the commits that the cluster has said it has, now or in an earlier fetch. */
export async function planWithoutFilters(
  source: PushSource,
  unknown: ReadonlySet<ObjectId>,
  confirmed: ObjectId[] = [],
): Promise<PackPlan> {
  const { repository, config, connection, signal } = source;
  const prefixes = readRemotes(config)
    .filter(({ url }) => withoutCredentials(clusterUrl(url) ?? '') === connection.displayUrl)
    .flatMap(({ name }) => [trackingPrefix(name), prefetchName(trackingPrefix(name))]);
  const tracking = [...(await listRefs(repository, signal))]
    .filter(([name]) => prefixes.some((prefix) => name.startsWith(prefix)))
    .map(([, { id }]) => id);
  const [head, tips] = [connection.refs?.resolve('HEAD') ?? [], connection.refs?.refs.tips() ?? []];
  const known = new Set(confirmed.concat(source.previous, head, tracking, tips));
  const candidates = [...known].filter((id) => !unknown.has(id)).slice(0, 8 * MAX_HAVES);
  const present = await presentObjects(repository, candidates, { signal });
  const assumed = candidates.filter((id) => present.has(id)).slice(0, MAX_HAVES);
  const cause =
    unknown.size > 0 ? 'the cluster lacked a commit that it seemed to have' : 'there are no filters';
  return planGitWalk(source.tips, assumed, `${cause}, so Git walks from the cluster's refs`);
}

export function planGitWalk(tips: ObjectId[], assumed: ObjectId[], reason: string): PackPlan {
  const lines = [...tips, ...assumed.map((id) => `^${id}`)];
  return { assumed, pack: { lines, revs: true }, explanation: { strategy: 'git', reason } };
}

function whyGitWalks(config: GitConfig, walk: FrontierWalk, others: ObjectId[]): string | undefined {
  const { complete, localOnly, frontier } = walk;
  if (others.length > 0) return 'a ref names a tree or a blob, so Git lists the objects';
  if (localOnly.size === 0 && complete) return undefined;
  if (config.partial) return 'a partial clone may lack trees, so Git lists the objects';
  if (complete && frontier.length === 0) return 'no history is common, so Git packs all of it';
  if (!complete || localOnly.size > MAX_PLANNED_COMMITS)
    return 'many commits are new, and Git does a long walk faster';
  return undefined;
}

/** Groups the tips, and the objects that tags among them point to. `common` are those that the cluster's refs name. */
async function peel(
  history: LocalHistory,
  tips: ObjectId[],
  remote: RemoteCommits,
): Promise<Record<'common' | 'tags' | 'commits' | 'others', ObjectId[]>> {
  const groups = { common: [], tags: [], commits: [], others: [] } as Awaited<ReturnType<typeof peel>>;
  const pending = new Set(tips);
  for (const id of pending) {
    const object = await history.objects.read(id);
    if (remote.has(id) && object) groups.common.push(id);
    else if (!object)
      throw new DhtError('object-not-found', `this repository has no object ${id} to push`, { id });
    else if (object.type === 'commit') groups.commits.push(id);
    else if (object.type !== 'tag') groups.others.push(id);
    else {
      groups.tags.push(id);
      pending.add(parseTag(object.data, history.hash).object);
    }
  }
  return groups;
}

// Reads the commit graph that `git dht explain` draws for the last fetch or push.
import { setTimeout } from 'node:timers/promises';
import type { ObjectId } from '../../shared/git/object.ts';
import type { CommitRole, ExchangeGraph, GraphCommit } from '../client/explain-api.ts';
import { presentObjects, readSummaries } from '../git/objects.ts';
import type { Repository } from '../git/repository.ts';
import type { ExchangeRecord } from '../transfer/exchange.ts';
import { NO_GRAFTS } from '../transfer/negotiation/local-history.ts';

const MAX_SENT = 40;
const MAX_SKIPPED = 5;
const MAX_COMMON = 16;
const INDEXING_MS = 3000;

type Listed = Omit<GraphCommit, 'roles'>;

/** A Git command indexes the pack itself, so the commits may be readable only a moment after the exchange. */
export async function awaitIndexing(
  repository: Repository,
  { report, commits }: ExchangeRecord,
  signal: AbortSignal,
): Promise<void> {
  if (report.kind !== 'fetch' || report.origin !== 'git' || report.objects === 0) return;
  const deadline = Math.min(Date.now(), report.at + report.milliseconds) + INDEXING_MS;
  while (
    Date.now() < deadline &&
    (await presentObjects(repository, commits.wants, { signal })).size < commits.wants.length
  )
    await setTimeout(INDEXING_MS / 20, undefined, { signal });
}

/** The newest commits of each role in an exchange, as far as the repository still has them. */
export async function readGraph(
  repository: Repository,
  { report, commits }: ExchangeRecord,
  signal: AbortSignal,
): Promise<ExchangeGraph> {
  const { wants, haves, frontier, localOnlyTips } = commits;
  const list = (flag: string, revisions: string[]): Promise<Listed[]> =>
    readSummaries(repository, [flag], revisions, { env: NO_GRAFTS, signal });
  const common = [...new Set([...frontier, ...haves])];
  const beyond = (tips: ObjectId[], others: ObjectId[], max: number): Promise<Listed[]> =>
    list(`--max-count=${max + 1}`, [...tips, ...others.map((id) => `^${id}`)]);
  const [wanted, sent, skipped, commonCommits] = await Promise.all([
    list('--no-walk=unsorted', wants),
    report.objects > 0 ? beyond(wants, common, MAX_SENT) : [],
    beyond(localOnlyTips, [...common, ...wants], MAX_SKIPPED),
    list('--no-walk=unsorted', common.slice(0, MAX_COMMON)),
  ]);

  const graph = new Map<ObjectId, GraphCommit>();
  const mark = (listed: Listed[], role: CommitRole): void => {
    for (const commit of listed) {
      if (!graph.has(commit.id)) graph.set(commit.id, { ...commit, roles: [] });
      graph.get(commit.id)!.roles.push(role);
    }
  };
  const among = (listed: Listed[], ids: ObjectId[]): Listed[] => listed.filter(({ id }) => ids.includes(id));
  const shown = sent.slice(0, MAX_SENT);
  const wantedIds = wanted.map(({ id }) => id);
  mark(shown, 'sent');
  mark(among(shown.length > 0 ? shown : wanted.slice(0, MAX_SENT), wantedIds), 'want');
  mark(skipped.slice(0, MAX_SKIPPED), 'skipped');
  // When Git did the walk, it named no frontier.
  mark(among(commonCommits, [...frontier, ...shown.flatMap(({ parents }) => parents)]), 'frontier');
  mark(among(commonCommits, haves), 'have');
  const more = {
    sent: sent.length > MAX_SENT,
    skipped: skipped.length > MAX_SKIPPED,
    haves: common.length > MAX_COMMON,
  };
  return { commits: childrenFirst([...graph.values()]), more };
}

/** Keeps the order, except where a wrong clock put a parent before its child. */
function childrenFirst(commits: GraphCommit[]): GraphCommit[] {
  const ordered = new Set<GraphCommit>();
  const add = (commit: GraphCommit): void => {
    if (ordered.has(commit)) return;
    commits.filter(({ parents }) => parents.includes(commit.id)).forEach(add);
    ordered.add(commit);
  };
  commits.forEach(add);
  return [...ordered];
}

import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { COMMIT, TREE } from '../../shared/git/object.ts';
import { commitRange } from '../../shared/graph/commit-range.ts';
import { cutAt, type Position } from '../../shared/graph/object-graph.ts';
import { planDifference, runPlan } from '../../shared/graph/planner.ts';
import { markCommits, markTrees } from '../../shared/graph/tree-walk.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { Budget } from '../worker/budget.ts';
import { applyFilter, markToDepth, type Filter } from './filter.ts';
import { allCommits, countWholePacks, objectsOfPacks } from './reachability.ts';

const FRONTIER_SHOWN = 100;
/** A guess at the trees that a commit changes, for a walk that was not planned. */
const TREES_PER_COMMIT = 3;
const COMMITS_PER_TREE_READ = 50;

export interface Query {
  /** The wanted objects, of any type. */
  wants: Position[];
  /** The commits that the client has. */
  haves: Position[];
  /** Commits whose parents are to be ignored. */
  boundary: Position[];
  filter?: Filter;
  /** Annotated tags to add if their target is sent. Each is followed by its target. */
  followed: ArrayLike<Position>;
  /** The client's objects may be delta bases, so predecessors are worth finding. */
  thin: boolean;
}

export interface Selection {
  objects: Bitset;
  /** Objects that the client certainly holds. */
  common: Bitset;
  /** Maps a sent object to the client's version of the same path. */
  predecessors: ReadonlyMap<Position, Position>;
  /** Objects that may be deltas only on each other. */
  selfContained?: Bitset;
}

/** How the objects were chosen, for `git dht explain`. docs/negotiation.md describes the strategies. */
export interface Explanation {
  strategy: string;
  reason: string;
  commitsVisited: number;
  treesVisited: number;
  estimates?: Record<string, number>;
  /** Raw ids of the common commits that are parents of sent ones. */
  frontier?: Buffer[];
}

/** Rebuilds a selection that came from another thread. */
export function reviveSelection({ objects, common, predecessors, selfContained }: Selection): Selection {
  return {
    selfContained: selfContained && Bitset.revive(selfContained),
    objects: Bitset.revive(objects),
    common: Bitset.revive(common),
    predecessors,
  };
}

/** Roughly the memory that a selection takes. */
export function selectionBytes({ objects, common, predecessors }: Selection): number {
  return objects.bytes + common.bytes + predecessors.size * 48;
}

interface ExplainedSelection extends Selection {
  explanation: Explanation;
}

interface Walk {
  objects: ObjectDatabase;
  query: Query;
  /** The wanted commits, and the other wanted objects, once tags are peeled. */
  commits: Position[];
  others: Set<Position>;
  /** The budget counts tree reads. */
  budget: Budget;
  slice: TimeSlice;
}

/** Chooses the objects that answer a fetch. */
export async function selectObjects(
  objects: ObjectDatabase,
  query: Query,
  budget: Budget,
  slice: TimeSlice,
): Promise<ExplainedSelection> {
  const walk: Walk = { objects, query, commits: [], others: new Set(), budget, slice };
  for (const want of query.wants) {
    const { tags, target } = await objects.peel(want);
    for (const tag of tags) walk.others.add(tag);
    if (objects.type(target) === COMMIT) walk.commits.push(target);
    else walk.others.add(target);
    if (slice.due) await slice.yield();
  }
  const { filter } = query;
  const depth = filter?.treeDepth ?? Infinity;
  const selection =
    depth < Infinity ? await toDepth(walk, depth) : ((await fromWholePacks(walk)) ?? (await byPlan(walk)));
  const selected = selection.objects;

  const roots = [...walk.others].filter((other) => objects.type(other) === TREE);
  const marked = new Bitset();
  // As in Git, the depth below a tree that is asked for, or tagged, starts at its entries.
  if (depth < Infinity) await markToDepth(objects, { roots, depth: depth + 1, marked }, budget, slice);
  else await markTrees(objects, roots, marked, slice);
  selected.addAll(marked);

  if (filter) await applyFilter(objects, selected, filter, slice);
  for (const other of walk.others) selected.add(other);
  if (filter?.types.length) for (const commit of walk.commits) selected.add(commit);
  for (const tag of tagsOn(selected, query)) {
    const { tags } = await objects.peel(tag);
    for (const link of tags) selected.add(link);
  }
  return selection;
}

/** The followed tags whose targets are among `targets`. */
function tagsOn(targets: Bitset, { followed }: Query): Position[] {
  const tags = [];
  for (let at = 0; at < followed.length; at += 2) if (targets.has(followed[at + 1])) tags.push(followed[at]);
  return tags;
}

/** Answers a clone with the oldest packs as they are stored, and walks only the commits that they lack. */
async function fromWholePacks(walk: Walk): Promise<ExplainedSelection | undefined> {
  const { objects, query, others, budget, slice } = walk;
  if (query.haves.length > 0 || query.boundary.length > 0) return undefined;
  budget.spend((objects.packs.at(0)?.index.commits ?? 0) / COMMITS_PER_TREE_READ);
  const commits = await allCommits(objects, walk.commits, slice);
  const followed = new Set(tagsOn(commits, query));
  const packs = countWholePacks(objects, (tip) => commits.has(tip) || others.has(tip) || followed.has(tip));
  if (packs === 0) return undefined;

  const selected = await objectsOfPacks(objects, 0, packs, slice);
  const commitsVisited = commits.count();
  commits.deleteAll(selected);
  const newer = [...commits].reverse();
  budget.spend(newer.length * TREES_PER_COMMIT);
  const treesVisited = await markCommits(objects, newer, selected, slice);
  const reason = 'nothing is common and all of the cached pack is wanted, so it is sent as stored';
  const explanation = { strategy: 'cached-pack', reason, commitsVisited, treesVisited };
  return { objects: selected, common: new Bitset(), predecessors: new Map(), explanation };
}

async function byPlan({ objects, query, commits, budget, slice }: Walk): Promise<ExplainedSelection> {
  const request = { wants: commits, haves: query.haves, boundary: new Set(query.boundary), thin: query.thin };
  const plan = await planDifference(objects, request, slice);
  const { strategy, reason, estimates } = plan;
  budget.spend(estimates[strategy.name] ?? 0);
  const found = await runPlan(plan);
  const { objects: selected, common, predecessors, commitsVisited, treesVisited } = found;
  const frontier = shownFrontier(objects, plan.query.range.frontier);
  const explanation = { strategy: strategy.name, reason, estimates, commitsVisited, treesVisited, frontier };
  return { objects: selected, common, predecessors, explanation };
}

async function toDepth(walk: Walk, depth: number): Promise<ExplainedSelection> {
  const { objects, query, commits, budget, slice } = walk;
  const range = await commitRange(cutAt(objects, new Set(query.boundary)), commits, query.haves, slice);
  const marked = new Bitset();
  for (const commit of range.commits) marked.add(commit);
  const roots = range.commits.map((commit) => objects.rootTree(commit));
  const explanation = {
    strategy: 'frontier',
    reason: `the filter ends the walk at depth ${depth}`,
    commitsVisited: range.visited,
    treesVisited: await markToDepth(objects, { roots, depth, marked }, budget, slice),
    frontier: shownFrontier(objects, range.frontier),
  };
  return { objects: marked, common: new Bitset(), predecessors: new Map(), explanation };
}

function shownFrontier(objects: ObjectDatabase, frontier: readonly Position[]): Buffer[] {
  return frontier.slice(0, FRONTIER_SHOWN).map((commit) => objects.rawId(commit));
}

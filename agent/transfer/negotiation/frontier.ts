// Finds the common commits without asking the cluster, by checking local history against its Bloom filters.
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { Commit } from '../../../shared/git/commit.ts';
import type { ObjectId } from '../../../shared/git/object.ts';

/** A commit counts as common once this many generations, starting with its own, have passed the filters. */
const LOOK_AHEAD = 4;
const MAX_COMMITS = 150_000;

interface CommitSource {
  get(id: ObjectId): Commit | undefined;
  load(ids: ObjectId[]): Promise<void>;
  /** The result of an earlier walk over the same commits, whatever its tips and its remote were. */
  lastWalk?: FrontierWalk;
}

/** What the agent knows of the remote's commits. `has` is certain, and `mayHave` has false positives. */
export interface RemoteCommits {
  has(id: ObjectId): boolean;
  mayHave(id: ObjectId): boolean;
}

export interface FrontierWalk {
  /** The commits that the tips reach and the remote lacks. */
  localOnly: Set<ObjectId>;
  /** The parents of local-only commits that the remote probably has. */
  frontier: ObjectId[];
  /** The tips that the remote lacks, and those that it probably has. */
  localOnlyTips: ObjectId[];
  commonTips: ObjectId[];
  /** False if the walk stopped at MAX_COMMITS, so that `localOnly` and `frontier` are incomplete. */
  complete: boolean;
  commitsChecked: number;
  falsePositivesCaught: number;
}

/** Walks from `tips` through all local-only commits, and a few generations beyond. It does not use commit dates. */
export async function findFrontier(
  history: CommitSource,
  tips: ObjectId[],
  remote: RemoteCommits,
  slice: TimeSlice,
): Promise<FrontierWalk> {
  const earlier = reusableWalk(history, tips, remote);
  const localOnly = new Set(earlier?.localOnly);
  /** For each commit seen, the fewest consecutive commits that had passed the filters on a path to it. */
  const runs = new Map<ObjectId, number>();
  const passed = new Set<ObjectId>();
  let unloaded: ObjectId[] = [];
  const ready: ObjectId[] = [];
  const enqueue = (id: ObjectId, run: number): void => {
    if (localOnly.has(id) || run >= (runs.get(id) ?? Infinity)) return;
    runs.set(id, run);
    if (remote.has(id)) return;
    (history.get(id) ? ready : unloaded).push(id);
  };

  for (const start of [...tips, ...(earlier?.boundary ?? [])]) enqueue(start, 0);
  for (let steps = 1; ready.length + unloaded.length > 0 && runs.size < MAX_COMMITS; steps++) {
    if (ready.length === 0) {
      await history.load(unloaded);
      for (const id of unloaded) if (history.get(id)) ready.push(id);
      unloaded = [];
      continue;
    }
    const id = ready.pop()!;
    const passes = remote.mayHave(id);
    (passes ? passed : localOnly).add(id);
    const run = passes ? runs.get(id)! + 1 : 0;
    if (run < LOOK_AHEAD) for (const parent of history.get(id)!.parents) enqueue(parent, run);
    if (steps % 1024 === 0 && slice.due) await slice.yield();
  }

  // The remote has the whole history of each of its commits, so a local-only commit's child is a false positive.
  let falsePositivesCaught = 0;
  const children = new Map<ObjectId, ObjectId[]>();
  for (const id of passed) {
    for (const parent of history.get(id)!.parents) {
      if (!children.get(parent)?.push(id)) children.set(parent, [id]);
    }
  }
  const toPropagate = [...children.keys()].filter((id) => localOnly.has(id));
  for (const id of toPropagate) {
    for (const child of children.get(id) ?? []) {
      if (!passed.delete(child)) continue;
      localOnly.add(child);
      toPropagate.push(child);
      falsePositivesCaught++;
    }
  }

  const frontier = new Set<ObjectId>();
  for (const id of localOnly) {
    for (const parent of history.get(id)!.parents) if (!localOnly.has(parent)) frontier.add(parent);
  }
  const complete = ready.length + unloaded.length === 0;
  const unread = [...frontier].filter((id) => !history.get(id));
  if (unread.length > 0) await history.load(unread);
  return {
    localOnly,
    // Under a graft a parent may be missing, and then it is not a common commit.
    frontier: [...frontier].filter((id) => history.get(id) && (remote.has(id) || remote.mayHave(id))),
    localOnlyTips: tips.filter((id) => localOnly.has(id)),
    commonTips: tips.filter((id) => remote.has(id) || passed.has(id)),
    complete,
    commitsChecked: localOnly.size + passed.size,
    falsePositivesCaught,
  };
}

/**
 * The last walk's local-only commits and their other parents, if the tips still reach those commits and the remote
 * still lacks them. It cannot gain any without gaining one of the oldest, so only those are checked.
 */
function reusableWalk(
  history: CommitSource,
  tips: ObjectId[],
  remote: RemoteCommits,
): { localOnly: Set<ObjectId>; boundary: ObjectId[] } | undefined {
  const last = history.lastWalk;
  const current = new Set(tips);
  if (!last?.complete || !last.localOnlyTips.every((id) => current.has(id))) return undefined;
  const boundary: ObjectId[] = [];
  for (const id of last.localOnly) {
    const { parents } = history.get(id)!;
    const before = boundary.length;
    for (const parent of parents) if (!last.localOnly.has(parent)) boundary.push(parent);
    const oldest = boundary.length - before === parents.length;
    if (oldest && (remote.has(id) || remote.mayHave(id))) return undefined;
  }
  return { localOnly: last.localOnly, boundary };
}

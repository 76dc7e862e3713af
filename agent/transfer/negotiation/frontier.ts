// Finds where local history meets the cluster's, without asking the cluster.
import type { Commit } from '../../../shared/git/commit.ts';
import type { ObjectId } from '../../../shared/git/object-id.ts';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';

/** A commit counts as common once this many generations, starting with its own, have passed the filters. */
const LOOK_AHEAD = 4;
const MAX_COMMITS = 150_000;

export interface History {
  get(id: ObjectId): Commit | undefined;
  load(ids: ObjectId[]): Promise<void>;
  /** An earlier survey of the same commits, from whatever tips and of whatever cluster. */
  lastSurvey?: Survey;
}

/** What is known of the cluster's commits. */
export interface Beliefs {
  has(id: ObjectId): boolean;
  mayHave(id: ObjectId): boolean;
}

export interface Survey {
  /** The commits that the tips reach and the cluster lacks. */
  lacking: Set<ObjectId>;
  /** The parents of those that the cluster probably has. */
  frontier: ObjectId[];
  /** The tips that it lacks, and those that it probably has. */
  lackingTips: ObjectId[];
  commonTips: ObjectId[];
  /** False if the walk was given up, so that `lacking` and `frontier` are only a part. */
  complete: boolean;
  commitsChecked: number;
  falsePositivesCaught: number;
}

/** Walks down from `tips`, past all that the cluster lacks. Clocks play no part in it. */
export async function survey(
  history: History,
  tips: ObjectId[],
  cluster: Beliefs,
  pace: TimeSlice,
): Promise<Survey> {
  const earlier = stillLacking(history, tips, cluster);
  const lacking = new Set(earlier?.lacking);
  /** For each commit met, the fewest commits in a row that had passed the filters on a way to it. */
  const runs = new Map<ObjectId, number>();
  const passed = new Set<ObjectId>();
  let waiting: ObjectId[] = [];
  const ready: ObjectId[] = [];
  const meet = (id: ObjectId, run: number): void => {
    if (lacking.has(id) || run >= (runs.get(id) ?? Infinity)) return;
    runs.set(id, run);
    if (cluster.has(id)) return;
    (history.get(id) ? ready : waiting).push(id);
  };

  for (const start of [...tips, ...(earlier?.below ?? [])]) meet(start, 0);
  for (let steps = 1; ready.length + waiting.length > 0 && runs.size < MAX_COMMITS; steps++) {
    if (ready.length === 0) {
      await history.load(waiting);
      for (const id of waiting) if (history.get(id)) ready.push(id);
      waiting = [];
      continue;
    }
    const id = ready.pop()!;
    const passes = cluster.mayHave(id);
    (passes ? passed : lacking).add(id);
    const run = passes ? runs.get(id)! + 1 : 0;
    if (run < LOOK_AHEAD) for (const parent of history.get(id)!.parents) meet(parent, run);
    if (steps % 1024 === 0 && pace.due) await pace.yield();
  }

  // The cluster has the whole history of each of its commits, so a child of a lacking one passed by chance.
  let falsePositivesCaught = 0;
  const children = new Map<ObjectId, ObjectId[]>();
  for (const id of passed) {
    for (const parent of history.get(id)!.parents) {
      if (!children.get(parent)?.push(id)) children.set(parent, [id]);
    }
  }
  const refuted = [...children.keys()].filter((id) => lacking.has(id));
  for (const id of refuted) {
    for (const child of children.get(id) ?? []) {
      if (!passed.delete(child)) continue;
      lacking.add(child);
      refuted.push(child);
      falsePositivesCaught++;
    }
  }

  const frontier = new Set<ObjectId>();
  for (const id of lacking) {
    for (const parent of history.get(id)!.parents) if (!lacking.has(parent)) frontier.add(parent);
  }
  const complete = ready.length + waiting.length === 0;
  const unread = [...frontier].filter((id) => !history.get(id));
  if (unread.length > 0) await history.load(unread);
  return {
    lacking,
    // Under a graft a parent may be missing, and then it is no common commit.
    frontier: [...frontier].filter((id) => history.get(id) && (cluster.has(id) || cluster.mayHave(id))),
    lackingTips: tips.filter((id) => lacking.has(id)),
    commonTips: tips.filter((id) => cluster.has(id) || passed.has(id)),
    complete,
    commitsChecked: lacking.size + passed.size,
    falsePositivesCaught,
  };
}

/**
 * What the last survey found lacking, and the parents below it, if the tips still reach it all and the
 * cluster still lacks it all. The cluster can gain none of it without gaining one of its oldest commits.
 */
function stillLacking(
  history: History,
  tips: ObjectId[],
  cluster: Beliefs,
): { lacking: Set<ObjectId>; below: ObjectId[] } | undefined {
  const last = history.lastSurvey;
  const current = new Set(tips);
  if (!last?.complete || !last.lackingTips.every((id) => current.has(id))) return undefined;
  const below: ObjectId[] = [];
  for (const id of last.lacking) {
    const { parents } = history.get(id)!;
    const before = below.length;
    for (const parent of parents) if (!last.lacking.has(parent)) below.push(parent);
    const oldest = below.length - before === parents.length;
    if (oldest && (cluster.has(id) || cluster.mayHave(id))) return undefined;
  }
  return { lacking: last.lacking, below };
}

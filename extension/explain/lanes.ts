import type { GraphCommit } from '../../agent/client/index.ts';

/** One row of a drawn graph. Lanes are numbered from the left. */
export interface Row {
  commit: GraphCommit;
  lane: number;
  /** Lanes that come from above and end in this commit. */
  arriving: number[];
  /** Lanes that leave it for its parents. */
  leaving: number[];
  passing: number[];
  /** It has a parent that is not drawn. */
  cut: boolean;
}

/** Gives each commit a lane. Children must come before their parents. */
export function layOut(commits: GraphCommit[]): Row[] {
  const drawn = new Set(commits.map(({ id }) => id));
  /** The commit that each lane leads to. */
  const lanes: (string | undefined)[] = [];
  const leadingTo = (test: (id: string) => boolean): number[] =>
    lanes.flatMap((id, lane) => (id && test(id) ? [lane] : []));
  const free = (): number => [...lanes, undefined].indexOf(undefined);

  return commits.map((commit) => {
    const arriving = leadingTo((id) => id === commit.id);
    const passing = leadingTo((id) => id !== commit.id);
    const lane = arriving.at(0) ?? free();
    for (const ended of arriving) lanes[ended] = undefined;
    const parents = commit.parents.filter((parent) => drawn.has(parent));
    const leaving = parents.map((parent, at) => {
      const next = at === 0 ? lane : lanes.includes(parent) ? lanes.indexOf(parent) : free();
      lanes[next] = parent;
      return next;
    });
    return { commit, lane, arriving, leaving, passing, cut: parents.length < commit.parents.length };
  });
}

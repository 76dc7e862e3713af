// Lays out a graph of commits in lanes, and draws it as one picture for each row of a table.
import { html, type Markup } from './markup.ts';

export const LANE = 18;
export const ROW_HEIGHT = 26;
export const MIDDLE = ROW_HEIGHT / 2;

export interface Vertex {
  id: string;
  parents: string[];
}

/** One row of a drawn graph. Lanes are numbered from the left. */
export interface LaneRow<T = Vertex> {
  commit: T;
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
export function layOut<T extends Vertex>(commits: T[]): LaneRow<T>[] {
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

export function countLanes(rows: LaneRow[]): number {
  return 1 + Math.max(...rows.flatMap((row) => [row.lane, ...row.arriving, ...row.leaving, ...row.passing]));
}

/** Draws a row's lines, and `mark` at the commit's place. */
export function drawRow(row: LaneRow, lanes: number, mark: (x: number) => Markup): Markup {
  const { lane, arriving, leaving, passing, cut } = row;
  const x = (at: number): number => (at + 0.5) * LANE;
  const edges = [
    ...passing.map((at) => `M${x(at)} 0V${ROW_HEIGHT}`),
    ...arriving.map((at) => `M${x(at)} 0Q${x(at)} ${MIDDLE} ${x(lane)} ${MIDDLE}`),
    ...leaving.map((at) => `M${x(lane)} ${MIDDLE}Q${x(at)} ${MIDDLE} ${x(at)} ${ROW_HEIGHT}`),
  ];
  const stub = `M${x(lane)} ${MIDDLE}l${leaving.length > 0 ? LANE / 2 : 0} ${MIDDLE - 2}`;
  return html`<svg width="${lanes * LANE}" height="${ROW_HEIGHT}" aria-hidden="true">
    <path class="edge" d="${edges.join('')}" />
    ${cut && html`<path class="edge cut" d="${stub}" />`} ${mark(x(lane))}
  </svg>`;
}

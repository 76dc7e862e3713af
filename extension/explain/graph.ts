import type { CommitRole, ExchangeGraph, ExchangeReport, GraphCommit } from '../../agent/client/index.ts';
import { shortId } from '../ui/text.ts';
import { html, type Markup } from './markup.ts';

const LANE = 18;
export const ROW_HEIGHT = 26;
const MIDDLE = ROW_HEIGHT / 2;

/** A commit is drawn by the first of these roles that it has. Each role has its own shape as well as a colour. */
const ROLES: CommitRole[] = ['want', 'sent', 'frontier', 'have', 'skipped'];

function describe(kind: ExchangeReport['kind']): Record<CommitRole, [name: string, meaning: string]> {
  const push = kind === 'push';
  return {
    want: push ? ['tip', 'pushed to a ref'] : ['want', 'asked for'],
    sent: ['sent', push ? 'uploaded' : 'downloaded'],
    frontier: ['frontier', 'where the shared history ends'],
    have: ['have', push ? 'assumed to be in the cluster' : 'offered as common'],
    skipped: ['skipped', 'only here, as the filter showed'],
  };
}

function shape(role: CommitRole, x: number): Markup {
  if (role === 'frontier') return html`<path class="node frontier" d="M${x} ${MIDDLE - 7}l7 7-7 7-7-7z" />`;
  if (role === 'have')
    return html`<rect class="node have" x="${x - 4}" y="${MIDDLE - 4}" width="8" height="8" />`;
  const dot = html`<circle class="node ${role}" cx="${x}" cy="${MIDDLE}" r="4" />`;
  return role === 'want' ? html`<circle class="node ring" cx="${x}" cy="${MIDDLE}" r="7" />${dot}` : dot;
}

function picture({ commit, lane, arriving, leaving, passing, cut }: Row, lanes: number): Markup {
  const x = (at: number): number => (at + 0.5) * LANE;
  const edges = [
    ...passing.map((at) => `M${x(at)} 0V${ROW_HEIGHT}`),
    ...arriving.map((at) => `M${x(at)} 0Q${x(at)} ${MIDDLE} ${x(lane)} ${MIDDLE}`),
    ...leaving.map((at) => `M${x(lane)} ${MIDDLE}Q${x(at)} ${MIDDLE} ${x(at)} ${ROW_HEIGHT}`),
  ];
  const stub = `M${x(lane)} ${MIDDLE}l${leaving.length > 0 ? LANE / 2 : 0} ${MIDDLE - 2}`;
  const role = ROLES.find((each) => commit.roles.includes(each)) ?? 'have';
  return html`<svg width="${lanes * LANE}" height="${ROW_HEIGHT}" aria-hidden="true">
    <path class="edge" d="${edges.join('')}" />
    ${cut && html`<path class="edge cut" d="${stub}" />`} ${shape(role, x(lane))}
  </svg>`;
}

/** The commits as a table whose first column is the drawing, with a legend. */
export function drawGraph({ commits, more }: ExchangeGraph, kind: ExchangeReport['kind']): Markup {
  if (commits.length === 0)
    return html`<p>This exchange has no commits to draw, or the repository no longer has them.</p>`;
  const words = describe(kind);
  const rows = layOut(commits);
  const used = rows.flatMap((row) => [row.lane, ...row.arriving, ...row.leaving, ...row.passing]);
  const lanes = 1 + Math.max(...used);
  const legend = ROLES.filter((role) => commits.some(({ roles }) => roles.includes(role))).map(
    (role) =>
      html`<li>
        <svg width="${LANE}" height="${ROW_HEIGHT}" aria-hidden="true">${shape(role, LANE / 2)}</svg>
        <span><b>${words[role][0]}:</b> ${words[role][1]}</span>
      </li>`,
  );
  const body = rows.map((row) => {
    const { id, parents, subject, roles } = row.commit;
    const names = ROLES.filter((role) => roles.includes(role)).map((role) => words[role][0]);
    const ancestry = parents.length > 0 ? `child of ${parents.map(shortId).join(' and ')}` : 'no parent';
    return html`<tr>
      <td class="lanes">${picture(row, lanes)}<span class="spoken">${ancestry}</span></td>
      <th scope="row"><code title="${id}">${shortId(id)}</code></th>
      <td>${names.join(', ')}</td>
      <td class="subject" title="${subject}"><bdi>${subject}</bdi></td>
    </tr>`;
  });
  const omitted = [more.sent && 'sent', more.skipped && 'skipped', more.haves && 'common'].filter(
    (word) => word !== false,
  );
  return html`<ul class="legend" aria-label="Legend">
      ${legend}
    </ul>
    <div id="graph" role="region" aria-labelledby="commits" tabindex="0">
      <table aria-labelledby="commits">
        <thead>
          <tr>
            ${['Graph', 'Commit', 'Role', 'Subject'].map((name) => html`<th scope="col">${name}</th>`)}
          </tr>
        </thead>
        <tbody>
          ${body}
        </tbody>
      </table>
    </div>
    ${omitted.length > 0 && html`<p class="quiet">There are more ${new Intl.ListFormat('en').format(omitted)} commits than are drawn. A dotted line leads to a parent that is left out.</p>`}`;
}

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

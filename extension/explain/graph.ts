import type { CommitRole, ExchangeGraph, ExchangeReport } from '../../agent/client/index.ts';
import { shortId } from '../ui/text.ts';
import { graphTable } from './graph-table.ts';
import { countLanes, drawRow, layOut, MIDDLE } from './lanes.ts';
import { html, type Markup } from './markup.ts';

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

/** The commits as a table whose first column is the drawing, with a legend. */
export function drawGraph({ commits, more }: ExchangeGraph, kind: ExchangeReport['kind']): Markup {
  if (commits.length === 0)
    return html`<p>This exchange has no commits to draw, or the repository no longer has them.</p>`;
  const words = describe(kind);
  const rows = layOut(commits);
  const lanes = countLanes(rows);
  const legend = ROLES.filter((role) => commits.some(({ roles }) => roles.includes(role))).map((role) => ({
    name: words[role][0],
    meaning: words[role][1],
    shape: (x: number) => shape(role, x),
  }));
  const body = rows.map((row) => {
    const { id, parents, subject, roles } = row.commit;
    const names = ROLES.filter((role) => roles.includes(role)).map((role) => words[role][0]);
    const role = ROLES.find((each) => roles.includes(each)) ?? 'have';
    const ancestry = parents.length > 0 ? `child of ${parents.map(shortId).join(' and ')}` : 'no parent';
    return html`<tr>
      <td class="lanes">
        ${drawRow(row, lanes, (x) => shape(role, x))}<span class="spoken">${ancestry}</span>
      </td>
      <th scope="row"><code title="${id}">${shortId(id)}</code></th>
      <td>${names.join(', ')}</td>
      <td class="subject" title="${subject}"><bdi>${subject}</bdi></td>
    </tr>`;
  });
  const omitted = [more.sent && 'sent', more.skipped && 'skipped', more.haves && 'common'].filter(
    (word) => word !== false,
  );
  return html`${graphTable('Commits', legend, ['Graph', 'Commit', 'Role', 'Subject'], body)}
  ${omitted.length > 0 && html`<p class="quiet">There are more ${new Intl.ListFormat('en').format(omitted)} commits than are drawn. A dotted line leads to a parent that is left out.</p>`}`;
}

import type { RefUpdateRecord } from '../../agent/client/index.ts';
import { graphTable } from '../explain/graph-table.ts';
import { countLanes, drawRow, layOut, MIDDLE } from '../explain/lanes.ts';
import { html, type Markup } from '../explain/markup.ts';
import { valueOf } from '../model/ref-history.ts';
import { formatTime, shortId } from '../ui/text.ts';
import { authorOf, titleOf } from '../views/history-nodes.ts';
import type { RefValue } from './values.ts';

export const STYLE = `
.kept { color: var(--vscode-charts-blue); }
.forced, .rewritten { color: var(--vscode-editorWarning-foreground); }
.deleted { color: var(--vscode-errorForeground); stroke-width: 2; }
.dropped, .unknown { color: var(--vscode-descriptionForeground); }
.node.dropped, .node.unknown { fill: var(--vscode-editor-background); }
.node.unknown { stroke-dasharray: 2 1.5; }
`;

/** Each mark has its own shape as well as a colour. */
const MARKS = {
  kept: 'in the latest value',
  dropped: 'not in the latest value',
  unknown: 'its commits could not be compared',
  forced: 'not a fast-forward',
  deleted: 'the ref was deleted',
};

type Mark = keyof typeof MARKS;

function marksOf({ update, fate }: RefValue): Mark[] {
  if (update?.kind === 'deleted') return ['deleted'];
  return update?.kind === 'forced' ? ['forced', fate] : [fate];
}

function shape(mark: Mark, x: number): Markup {
  if (mark === 'deleted') return html`<path class="node deleted" d="M${x - 4} ${MIDDLE - 4}l8 8m0-8l-8 8" />`;
  if (mark === 'forced') return html`<circle class="node ring forced" cx="${x}" cy="${MIDDLE}" r="7" />`;
  return html`<circle class="node ${mark}" cx="${x}" cy="${MIDDLE}" r="4" />`;
}

function cells(update: RefUpdateRecord, { fate }: RefValue, withAuthor: boolean): Markup {
  const { kind, newId, subject, at, version } = update;
  const id = valueOf(update);
  const state = newId && fate !== 'kept' && fate;
  return html`<th scope="row" class="${kind === 'forced' && 'rewritten'}" title="Version ${version}">
      ${titleOf(update)}
    </th>
    <td><code title="${id}">${shortId(id)}</code></td>
    <td class="subject" title="${subject}">
      ${state && html`<span class="quiet">${state}:</span>`} <bdi>${subject}</bdi>
    </td>
    ${withAuthor && html`<td><bdi>${authorOf(update)}</bdi></td>`}
    <td>${formatTime(at)}</td>`;
}

/** The values as a table whose first column is the drawing, with a legend. */
export function drawValues(values: RefValue[]): Markup {
  const rows = layOut(values);
  const lanes = countLanes(rows);
  const withAuthor = values.some(({ update }) => update && authorOf(update));
  const columns = ['Graph', 'Update', 'Value', 'Subject', ...(withAuthor ? ['By', 'When'] : ['Seen'])];
  const used = new Set(values.flatMap(marksOf));
  const legend = (Object.keys(MARKS) as Mark[])
    .filter((mark) => used.has(mark))
    .map((mark) => ({ name: mark, meaning: MARKS[mark], shape: (x: number) => shape(mark, x) }));
  const body = rows.map((row) => {
    const value = row.commit;
    const { update, basis } = value;
    const picture = drawRow(row, lanes, (x) => html`${marksOf(value).map((mark) => shape(mark, x))}`);
    const ancestry = basis ? `builds on ${shortId(valueOf(basis))}` : 'builds on no earlier value';
    const base = html`<th scope="row" class="quiet" colspan="${columns.length - 1}">
      Older commits, which no update here names
    </th>`;
    return html`<tr>
      <td class="lanes">${picture}${update?.newId && html`<span class="spoken">${ancestry}</span>`}</td>
      ${update ? cells(update, value, withAuthor) : base}
    </tr>`;
  });
  return graphTable('Updates', legend, columns, body);
}

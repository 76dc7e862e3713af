// The frame of a drawn graph: its legend, and a table that scrolls.
import { LANE, ROW_HEIGHT } from './lanes.ts';
import { html, type Markup } from './markup.ts';

export interface LegendEntry {
  name: string;
  meaning: string;
  /** Draws the mark at this distance from the left. */
  shape: (x: number) => Markup;
}

export function graphTable(label: string, legend: LegendEntry[], columns: string[], rows: Markup[]): Markup {
  const entries = legend.map(
    ({ name, meaning, shape }) =>
      html`<li>
        <svg width="${LANE}" height="${ROW_HEIGHT}" aria-hidden="true">${shape(LANE / 2)}</svg>
        <span><b>${name}:</b> ${meaning}</span>
      </li>`,
  );
  return html`<ul class="legend" aria-label="Legend">
      ${entries}
    </ul>
    <div id="graph" role="region" aria-label="${label}" tabindex="0">
      <table aria-label="${label}">
        <thead>
          <tr>
            ${columns.map((name) => html`<th scope="col">${name}</th>`)}
          </tr>
        </thead>
        <tbody>
          ${rows}
        </tbody>
      </table>
    </div>`;
}

import type { HealthReport, Placement, RegionCopy } from '../../agent/client/index.ts';
import { copyLag, copyRole, pathText } from '../../agent/commands/region-text.ts';
import { latency } from '../../agent/commands/status-text.ts';
import { size } from '../../shared/format.ts';
import { html, type Markup } from '../explain/markup.ts';
import { notice, type Report } from '../explain/report.ts';
import { latencyToHome, problemsOf } from '../model/regions.ts';
import { formatTime, joined } from '../ui/text.ts';
import { drawRegions } from './drawing.ts';

const COLUMNS = ['Region', 'Copy', 'Version', 'Lag', 'Holds', 'From here', 'To the home'];
const NO_REGIONS =
  'No remote of this repository is in a federation of regions, so there is nothing to draw. Replica Health shows its remotes.';

function copyRow(copy: RegionCopy, placement: Placement): Markup {
  const { region, problem, version, bytes, agentLatencyMs, pinned, root } = copy;
  const latencies = [agentLatencyMs, latencyToHome(placement, region)];
  return html`<tr>
    <th scope="row"><bdi>${region}</bdi></th>
    <td class="words" title="${problem}">
      ${joined(', ', copyRole(copy), pinned && 'pinned', root && 'root region')}
    </td>
    <td>${version}</td>
    <td class="words">${copyLag(copy)}</td>
    <td>${bytes !== undefined && size(bytes)}</td>
    ${latencies.map((milliseconds) => html`<td>${milliseconds !== undefined && latency(milliseconds)}</td>`)}
  </tr>`;
}

/** `at` makes the ids of the parts that can have the focus, which the page keeps when its content is replaced. */
function describeRemote(report: HealthReport, at: number): Markup {
  const { url, measuredAt, placement, path } = report;
  const heading = html`<p class="quiet">${url}, measured ${formatTime(measuredAt)}</p>
    ${problemsOf(report).map((problem) => html`<p class="problem">${problem}</p>`)}`;
  if (!placement) return heading;
  return html`${heading} ${path && html`<p>${pathText(path)}</p>`}
    <div id="drawing-${at}" class="scrolls" role="region" aria-label="Drawing" tabindex="0">
      ${drawRegions(placement, path)}
    </div>
    <p class="quiet">
      The thick line is the agent's path. Times are round trips: from this machine on the left, to the home on
      the right.
    </p>
    <div id="copies-${at}" class="scrolls" role="region" aria-label="Copies" tabindex="0">
      <table class="copies" aria-label="Copies">
        <thead>
          <tr>
            ${COLUMNS.map((name) => html`<th scope="col">${name}</th>`)}
          </tr>
        </thead>
        <tbody>
          ${placement.regions.map((copy) => copyRow(copy, placement))}
        </tbody>
      </table>
    </div>`;
}

/** It has no figures, so that a screen reader speaks only when the path or a region's role changes. */
function summarize({ problems, placement, path }: HealthReport): string {
  if (!placement) return problems.join(' ');
  const roles = placement.regions.map((copy) => `${copy.region}: ${copyRole(copy)}.`);
  return joined(' ', path && `The agent uses ${path.region}.`, ...roles);
}

/** Describes the remotes of the repository `name` that are in a federation, or that may be but do not answer. */
export function describeRegions(name: string, reports: HealthReport[]): Report {
  const shown = reports.filter(({ placement, state, plain }) => placement ?? (state === 'down' && !plain));
  if (shown.length === 0) return notice(name, NO_REGIONS);
  const content = html`<h1><bdi>${name}</bdi></h1>
    ${shown.map(describeRemote)}`;
  return { content, summary: shown.map(summarize).join(' ') };
}

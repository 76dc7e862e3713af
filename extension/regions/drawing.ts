// Draws the regions as a column of boxes, in the order of their names, so that none moves when the home or the path
// does. Lines on the left lead from the agent to the regions, and lines on the right from the replicas to the home.
import type { AgentPath, Placement, RegionCopy } from '../../agent/client/index.ts';
import { copyLag, copyRole, pathText } from '../../agent/commands/region-text.ts';
import { latency } from '../../agent/commands/status-text.ts';
import { html, type Markup } from '../explain/markup.ts';
import { copyState, latencyToHome, type CopyState } from '../model/regions.ts';
import { joined } from '../ui/text.ts';

const BOX_HEIGHT = 48;
const ROW_HEIGHT = 60;
const AGENT_HEIGHT = 32;
/** These are distances from the left edge. A trunk is the upright line that joins the lines of one side. */
const AGENT_RIGHT = 92;
const LEFT_TRUNK = 116;
const BOX_LEFT = 206;
const BOX_RIGHT = 526;
const RIGHT_TRUNK = 616;
const WIDTH = 622;

export const STYLE = `
.scrolls { margin: 16px 0 8px; overflow-x: auto; }
.scrolls:focus-visible { outline: 1px solid var(--vscode-focusBorder); }
.problem { padding-left: 8px; border-left: 3px solid var(--vscode-editorWarning-foreground); }
.line { fill: none; stroke: var(--vscode-descriptionForeground); stroke-width: 1; }
.line.used { stroke: var(--vscode-charts-blue); stroke-width: 3; }
.line.broken { stroke: var(--vscode-errorForeground); stroke-dasharray: 5 4; }
.arrow { fill: var(--vscode-charts-blue); }
text { fill: var(--vscode-descriptionForeground); font-size: 0.9em; text-anchor: middle; }
text.used, text.agent { fill: var(--vscode-foreground); font-weight: 600; }
text.broken { fill: var(--vscode-errorForeground); }
.box { fill: var(--vscode-editorWidget-background); stroke: var(--vscode-descriptionForeground); }
.home .box { stroke: var(--vscode-foreground); stroke-width: 2; }
.none .box, .unreachable .box { fill: none; stroke-dasharray: 3 3; }
.unreachable .box { stroke: var(--vscode-errorForeground); }
.stale .box { stroke: var(--vscode-editorWarning-foreground); }
.mark { fill: none; stroke: currentColor; stroke-width: 1.5; color: var(--vscode-descriptionForeground); }
.home .mark, .current .mark { fill: currentColor; color: var(--vscode-charts-green); }
.behind .mark, .copying .mark { color: var(--vscode-foreground); }
.stale .mark { color: var(--vscode-editorWarning-foreground); }
.unreachable .mark { color: var(--vscode-errorForeground); stroke-width: 2; }
foreignObject div { overflow: hidden; line-height: 20px; text-overflow: ellipsis; white-space: nowrap; }
foreignObject .name { font-weight: 600; }
.copies th, .copies td { height: auto; padding-block: 3px; vertical-align: top; }
.copies tbody th { min-width: 80px; white-space: normal; overflow-wrap: anywhere; }
.copies .words { min-width: 120px; white-space: normal; }
`;

/** Each state has its own shape as well as a colour. The shapes are drawn around the origin. */
const MARKS: Record<CopyState, string> = {
  home: 'M0 -7l7 7h-2v6h-10v-6h-2z',
  current: 'M-6 0a6 6 0 1 0 12 0a6 6 0 1 0 -12 0',
  behind: 'M-6 0a6 6 0 1 0 12 0a6 6 0 1 0 -12 0M0 -4v4h3',
  stale: 'M0 -7l8 13h-16zM0 -2v4M0 3v1.5',
  copying: 'M0 -7v10M-4 -1l4 4 4 -4M-6 6h12',
  none: 'M-5 0h10',
  unreachable: 'M-5 -5l10 10M5 -5l-10 10',
};

const middleOf = (row: number): number => (row + 0.5) * ROW_HEIGHT;

function drawBox(copy: RegionCopy, y: number): Markup {
  const state = copyState(copy);
  // A box has no room for the time at which a stale replica last matched its home.
  const lag = copyLag({ ...copy, confirmedAt: undefined });
  const facts = joined(', ', copyRole(copy), copy.pinned && 'pinned', lag);
  const top = y - BOX_HEIGHT / 2;
  const width = BOX_RIGHT - BOX_LEFT;
  return html`<g class="region ${state}">
    <title>${copy.region}: ${facts}</title>
    <rect class="box" x="${BOX_LEFT}" y="${top}" width="${width}" height="${BOX_HEIGHT}" rx="4" />
    <path class="mark" transform="translate(${BOX_LEFT + 20} ${y})" d="${MARKS[state]}" />
    <foreignObject x="${BOX_LEFT + 38}" y="${top + 4}" width="${width - 46}" height="${BOX_HEIGHT - 8}">
      <div class="name"><bdi>${copy.region}</bdi></div>
      <div class="note">${facts}</div>
    </foreignObject>
  </g>`;
}

/** A line between two places. It is drawn as broken if it has no latency. */
interface Line {
  route: string;
  /** Where its label goes. */
  x: number;
  y: number;
  latencyMs: number | undefined;
  used: boolean;
  /** The head of the arrow, which only a line of the agent's path has. */
  head: string;
}

function drawLine({ route, x, y, latencyMs, used, head }: Line): Markup {
  const broken = latencyMs === undefined;
  const classes = joined(' ', used && 'used', broken && 'broken');
  return html`<path class="line ${classes}" d="${route}" />
    ${used && !broken && html`<path class="arrow" d="${head}" />`}
    <text class="${classes}" x="${x}" y="${y - 7}">${broken ? 'no answer' : latency(latencyMs)}</text>`;
}

function agentLines({ regions }: Placement, path: AgentPath | undefined, agentY: number): Line[] {
  return regions.flatMap(({ region, agentLatencyMs }, row) => {
    const used = region === path?.region;
    const latencyMs = (used ? path.latencyMs : undefined) ?? agentLatencyMs;
    if (latencyMs === undefined && !used) return [];
    const y = middleOf(row);
    const route = `M${AGENT_RIGHT} ${agentY}H${LEFT_TRUNK}V${y}H${BOX_LEFT - (used ? 8 : 0)}`;
    return {
      route,
      x: (LEFT_TRUNK + BOX_LEFT) / 2,
      y,
      latencyMs,
      used,
      head: `M${BOX_LEFT} ${y}l-10 -6v12z`,
    };
  });
}

function homeLines(placement: Placement, path: AgentPath | undefined): Line[] {
  const homeRow = placement.regions.findIndex(({ region }) => region === placement.home);
  if (homeRow < 0) return [];
  const homeY = middleOf(homeRow);
  return placement.regions.flatMap(({ region, role }, row) => {
    const used = region === path?.region;
    if (row === homeRow || !(used || role === 'replica' || role === 'copying')) return [];
    const latencyMs = used ? path.homeLatencyMs : latencyToHome(placement, region);
    const y = middleOf(row);
    const route = `M${BOX_RIGHT} ${y}H${RIGHT_TRUNK}V${homeY}H${BOX_RIGHT + (used && latencyMs !== undefined ? 8 : 0)}`;
    const head = `M${BOX_RIGHT} ${homeY}l10 -6v12z`;
    return { route, x: (BOX_RIGHT + RIGHT_TRUNK) / 2, y, latencyMs, used, head };
  });
}

/** A screen reader is given the path as the picture's name. The table beside it has everything else. */
export function drawRegions(placement: Placement, path: AgentPath | undefined): Markup {
  const height = Math.max(1, placement.regions.length) * ROW_HEIGHT;
  const agentY = height / 2;
  // The lines share their trunks, so those that work are drawn over broken ones, and the path over all.
  const layer = ({ used, latencyMs }: Line): number => (used ? 2 : Number(latencyMs !== undefined));
  const lines = [...agentLines(placement, path, agentY), ...homeLines(placement, path)];
  lines.sort((a, b) => layer(a) - layer(b));
  const label = joined(' ', 'A drawing of the regions.', path && pathText(path));
  return html`<svg width="${WIDTH}" height="${height}" role="img" aria-label="${label}">
    ${lines.map(drawLine)}
    <rect
      class="box"
      x="1"
      y="${agentY - AGENT_HEIGHT / 2}"
      width="${AGENT_RIGHT - 1}"
      height="${AGENT_HEIGHT}"
      rx="${AGENT_HEIGHT / 2}"
    />
    <text class="agent" x="${AGENT_RIGHT / 2}" y="${agentY + 4}">This agent</text>
    ${placement.regions.map((copy, row) => drawBox(copy, middleOf(row)))}
  </svg>`;
}

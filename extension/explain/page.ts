// The frame of a webview. It loads nothing, and only its own style and script may run.
import { randomBytes } from 'node:crypto';
import { ROW_HEIGHT } from './lanes.ts';

const STYLE = `
body { max-width: 960px; padding: 8px 24px 32px; color: var(--vscode-foreground); line-height: 1.5; }
h1 { margin: 16px 0 0; font-size: 1.7em; font-weight: 400; }
h2 { margin: 24px 0 8px; font-size: 1.1em; font-weight: 600; }
h1, p, dd { overflow-wrap: anywhere; }
dd { margin: 0; }
dt, thead, .quiet, .note, .legend { color: var(--vscode-descriptionForeground); }
.quiet { margin: 4px 0; }
.figures { display: flex; flex-wrap: wrap; gap: 8px; margin: 16px 0 0; }
.figures div { flex: 1 0 110px; padding: 8px 12px; border: 1px solid var(--vscode-panel-border); border-radius: 4px; }
.figures dd:not(.note) { font-size: 1.5em; }
.note { font-size: 0.9em; }
.facts { display: grid; grid-template-columns: max-content 1fr; gap: 4px 24px; margin: 0; }
.legend { display: flex; flex-wrap: wrap; gap: 0 16px; margin: 0 0 4px; padding: 0; list-style: none; }
.legend li { display: flex; align-items: center; gap: 4px; }
.legend b { color: var(--vscode-foreground); font-weight: 400; }
#graph { overflow-x: auto; }
#graph:focus-visible { outline: 1px solid var(--vscode-focusBorder); }
table { width: 100%; border-collapse: collapse; }
th, td { height: ${ROW_HEIGHT}px; padding: 0 16px 0 0; font-weight: 400; text-align: left; white-space: nowrap; }
thead th { border-bottom: 1px solid var(--vscode-panel-border); }
tbody tr:hover { background: var(--vscode-list-hoverBackground); }
.lanes { position: relative; }
.subject { width: 100%; min-width: 160px; max-width: 0; overflow: hidden; text-overflow: ellipsis; }
code { padding: 0; background: none; color: inherit; font-family: var(--vscode-editor-font-family); }
svg { display: block; flex: none; }
.edge { fill: none; stroke: var(--vscode-descriptionForeground); stroke-width: 1.5; }
.cut { stroke-dasharray: 1.5 2; }
.node { fill: currentColor; stroke: currentColor; stroke-width: 1.5; }
.want, .sent, .ring { color: var(--vscode-charts-blue); }
.frontier { color: var(--vscode-charts-purple); }
.have { color: var(--vscode-charts-green); }
.skipped { color: var(--vscode-descriptionForeground); }
.ring, .skipped { fill: var(--vscode-editor-background); }
.spoken { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }
`;

/** Swaps the content in place, which keeps the reader's scroll position and focus. */
const SCRIPT = `
const main = document.querySelector('main');
const status = document.querySelector('[role=status]');
let shown, summarized;
addEventListener('message', ({ data: { content, summary } }) => {
  if (typeof content !== 'string' || content === shown) return;
  const focused = document.activeElement?.id;
  const scrolled = [...main.querySelectorAll('[id]')].map(({ id, scrollLeft }) => [id, scrollLeft]);
  main.innerHTML = content;
  for (const [id, left] of scrolled) document.getElementById(id)?.scrollTo({ left });
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
  if (shown && summary !== summarized) status.textContent = summary;
  [shown, summarized] = [content, summary];
});
acquireVsCodeApi().postMessage('ready');
`;

/** `title` and `style` go into the page as they are, so they must not hold a user's text. */
export function emptyPage(title: string, style: string): string {
  const nonce = randomBytes(16).toString('hex');
  const policy = `default-src 'none'; base-uri 'none'; form-action 'none'; style-src 'nonce-${nonce}'; script-src 'nonce-${nonce}'`;
  return `<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<title>${title}</title>
<style nonce="${nonce}">${STYLE}${style}</style>
</head>
<body><main></main><div class="spoken" role="status"></div><script nonce="${nonce}">${SCRIPT}</script></body>
</html>`;
}

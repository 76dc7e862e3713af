import * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { plainLines, plainText } from '../ui/text.ts';
import { appearanceOf, details } from './conditions.ts';
import { SYNC_VIEW } from './sync.ts';

/** This places the item just after those of Source Control. */
const PRIORITY = 9000;

/** Shows the repository of the active editor. The item is hidden if that repository is not prefetched. */
export function registerStatusBar({ agent, workspace }: FeatureContext): vscode.Disposable[] {
  const item = vscode.window.createStatusBarItem('status', vscode.StatusBarAlignment.Left, PRIORITY);
  item.name = 'Git DHT';
  item.command = `${SYNC_VIEW}.focus`;
  let draws = 0;
  let wasConnected = false;

  function show(icon: string, label: string, tooltip: string): void {
    item.text = `$(${icon}) ${plainText(label)}`;
    item.tooltip = plainLines(tooltip);
    item.accessibilityInformation = { label: plainText(`Git DHT: ${label}`), role: 'button' };
    item.show();
  }

  async function draw(): Promise<void> {
    const turn = ++draws;
    const { active, registered, repositories, state } = workspace;
    const stopped = 'The Git DHT agent is not running, so nothing is prefetched.';
    if (state === 'agentDown' && wasConnected) return show('circle-slash', 'Agent stopped', stopped);
    if (state !== 'starting') wasConnected = registered.length > 0;
    if (!active || !registered.includes(active)) return item.hide();
    const waiting =
      active.condition === 'live'
        ? await agent.call('incomingBranches', { path: active.gitDir, limit: 1 }).catch(() => undefined)
        : undefined;
    if (turn !== draws) return;
    const { icon, word } = appearanceOf(active);
    const label = waiting?.total ? `${waiting.total.toLocaleString()} prefetched` : word;
    show(icon, repositories.length > 1 ? `${active.name}: ${label}` : label, details(active));
  }

  const redraw = (): void => void draw();
  return [
    item,
    workspace.onDidChange(redraw),
    workspace.onDidChangeActive(redraw),
    agent.onEvent(
      (event) => event.type === 'incoming' && event.gitDir === workspace.active?.gitDir && redraw(),
    ),
  ];
}

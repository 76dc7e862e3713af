import * as vscode from 'vscode';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { allConflicts, movesBranches } from '../model/forecasts.ts';
import { joined, plainLines, plainText } from '../ui/text.ts';
import { appearanceOf, details } from './conditions.ts';
import { SYNC_VIEW } from './sync.ts';

/** This places the item just after those of Source Control. */
const PRIORITY = 9000;

/** Shows the repository of the active editor. The item is hidden if that repository is not prefetched. */
export function registerStatusBar({ agent, workspace, forecasts }: FeatureContext): vscode.Disposable[] {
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
    const path = workspace.worktreeOf(active).rootUri.fsPath;
    const incoming = await agent.call('incoming', { path, limit: 1 }).catch(() => undefined);
    if (turn !== draws) return;
    const upstream = incoming?.branches.find(({ role }) => role === 'upstream');
    const forecast = forecasts.at(path);
    const files = new Set(forecast && allConflicts(forecast).map(({ conflict }) => conflict.file)).size;
    const { icon, word } = appearanceOf(active);
    const news = joined(
      ', ',
      files && count(files, 'conflict'),
      upstream && `${upstream.commits.toLocaleString()} incoming`,
    );
    // The counts alone would pass for current ones.
    const label = active.condition === 'live' && !active.stale ? news || word : joined(', ', word, news);
    const tooltip = joined(
      '\n\n',
      files && `${count(files, 'file')} would conflict with what teammates have pushed.`,
      upstream && `${upstream.name} has ${count(upstream.commits, 'commit')} that your branch lacks.`,
      details(active),
    );
    show(files ? 'warning' : icon, repositories.length > 1 ? `${active.name}: ${label}` : label, tooltip);
  }

  const redraw = (): void => void draw();
  return [
    item,
    workspace.onDidChange(redraw),
    workspace.onDidChangeActive(redraw),
    workspace.onDidChangeWorktree(redraw),
    forecasts.onDidChange(redraw),
    agent.onEvent((event) => movesBranches(event, workspace.active?.gitDir) && redraw()),
  ];
}

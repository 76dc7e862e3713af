import { existsSync } from 'node:fs';
import * as vscode from 'vscode';
import { agentHome, logPath } from '../../agent/client/index.ts';
import type { FeatureContext } from '../feature.ts';
import { changeSetting } from '../model/settings.ts';
import { command } from '../ui/command.ts';
import { notify, showStatus } from '../ui/dialogs.ts';

async function showLog(): Promise<void> {
  const path = logPath(agentHome());
  if (!existsSync(path)) return notify(`The agent has not written a log yet. It will be at ${path}.`);
  const document = await vscode.workspace.openTextDocument(path);
  const end = document.lineAt(document.lineCount - 1).range;
  await vscode.window.showTextDocument(document, { selection: end });
}

export function registerAgentCommands({ agent }: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.showLog', showLog),
    command('gitDht.startAgent', () => agent.start()),
    command('gitDht.restartAgent', async () => {
      await agent.restart();
      showStatus('The Git DHT agent has restarted');
    }),
    command('gitDht.turnOn', () => changeSetting('enabled', true)),
  ];
}

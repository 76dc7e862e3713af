import { existsSync } from 'node:fs';
import * as vscode from 'vscode';
import { agentHome, logPath } from '../../agent/client/index.ts';
import { changeSetting } from '../model/settings.ts';
import type { Services } from '../services.ts';
import { command } from '../ui/command.ts';
import { inform, mention } from '../ui/dialogs.ts';

async function showLog(): Promise<void> {
  const path = logPath(agentHome());
  if (!existsSync(path)) return void inform(`The agent has not written a log yet. It will be at ${path}.`);
  const document = await vscode.workspace.openTextDocument(path);
  const end = document.lineAt(document.lineCount - 1).range;
  await vscode.window.showTextDocument(document, { selection: end });
}

export function registerAgentCommands({ link }: Services): vscode.Disposable[] {
  return [
    command('gitDht.showLog', showLog),
    command('gitDht.startAgent', () => link.start()),
    command('gitDht.restartAgent', async () => {
      await link.restart();
      mention('The Git DHT agent has restarted');
    }),
    command('gitDht.turnOn', () => changeSetting('enabled', true)),
  ];
}

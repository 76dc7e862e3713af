// Starts, stops and restarts the agent, and shows its log.
import { existsSync } from 'node:fs';
import * as vscode from 'vscode';
import { agentHome, logPath } from '../../agent/client/index.ts';
import { VERSION } from '../../shared/version.ts';
import type { FeatureContext } from '../feature.ts';
import { changeSetting, setting } from '../model/settings.ts';
import { command } from '../ui/command.ts';
import { inform, notify, showStatus } from '../ui/dialogs.ts';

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
    command('gitDht.stopAgent', async () => {
      showStatus((await agent.stop()) ? 'The Git DHT agent has stopped' : 'The Git DHT agent is not running');
    }),
    command('gitDht.turnOn', () => changeSetting('enabled', true)),
  ];
}

function isOlder(version: string): boolean {
  return version.localeCompare(VERSION, 'en', { numeric: true }) < 0;
}

/** Offers to restart an older agent. It is not replaced without asking, because it may be serving a clone or a push. */
export function registerVersionNotice({ agent }: FeatureContext): vscode.Disposable[] {
  const shown = new Set<string>();
  return [
    agent.onDidChange(() => {
      const { agentVersion, failure } = agent;
      let message: string | undefined;
      if (agentVersion && isOlder(agentVersion))
        message = `The running Git DHT agent is version ${agentVersion}. Restart it to use version ${VERSION}.`;
      if (failure?.code === 'UNSUPPORTED')
        message = `The running Git DHT agent cannot serve this extension. Restart it to use version ${VERSION}.`;
      if (!message || shown.has(message) || !setting('enabled')) return;
      shown.add(message);
      void inform(message, 'Restart Agent').then(
        (chosen) => chosen && vscode.commands.executeCommand('gitDht.restartAgent'),
      );
    }),
  ];
}

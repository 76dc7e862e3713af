import * as vscode from 'vscode';
import { VERSION } from '../../shared/version.ts';
import type { FeatureContext } from '../feature.ts';
import { setting } from '../model/settings.ts';
import { inform } from '../ui/dialogs.ts';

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

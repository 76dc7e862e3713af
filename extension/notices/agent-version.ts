import * as vscode from 'vscode';
import { VERSION } from '../../shared/version.ts';
import { setting } from '../model/settings.ts';
import type { Services } from '../services.ts';
import { inform } from '../ui/dialogs.ts';

function isOlder(version: string): boolean {
  return version.localeCompare(VERSION, 'en', { numeric: true }) < 0;
}

/** An agent of another version is joined, never replaced unasked: it may be serving a clone or a push. */
export function registerVersionNotice({ link }: Services): vscode.Disposable[] {
  const told = new Set<string>();
  return [
    link.onDidChange(() => {
      const { agentVersion, failure } = link;
      let message: string | undefined;
      if (agentVersion && isOlder(agentVersion))
        message = `The running Git DHT agent is version ${agentVersion}. Restart it to use version ${VERSION}.`;
      if (failure?.code === 'UNSUPPORTED')
        message = `The running Git DHT agent cannot serve this extension. Restart it to use version ${VERSION}.`;
      if (!message || told.has(message) || !setting('enabled')) return;
      told.add(message);
      void inform(message, 'Restart Agent').then(
        (chosen) => chosen && vscode.commands.executeCommand('gitDht.restartAgent'),
      );
    }),
  ];
}

import * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';

/** Keeps the context keys by which the manifest chooses views, welcome texts and walkthrough steps. */
export function registerStateContext({ workspace }: FeatureContext): vscode.Disposable[] {
  const known = new Map<string, unknown>();
  const publish = (): void => {
    const { state, registered } = workspace;
    const keys = {
      'gitDht.state': state,
      'gitDht.connected': registered.length > 0,
      'gitDht.plain': registered.length > 0 && registered.every(({ plain }) => plain),
      'gitDht.untrusted': registered.some(({ needsTrust }) => needsTrust),
      'gitDht.synced': registered.some(({ lastSuccess }) => lastSuccess),
    };
    for (const [key, value] of Object.entries(keys)) {
      if (known.get(key) !== value) void vscode.commands.executeCommand('setContext', key, value);
      known.set(key, value);
    }
  };
  publish();
  return [workspace.onDidChange(publish)];
}

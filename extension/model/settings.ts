import * as vscode from 'vscode';

interface Settings {
  enabled: boolean;
  addCommandsToPath: boolean;
  branches: string[];
  caches: Record<string, string>;
  cacheSize: number;
  'lfs.limit': number;
  'lfs.prefetch': boolean;
  newRepositories: 'ask' | 'prefetch' | 'ignore';
  'forecast.enabled': boolean;
  'notices.conflicts': boolean;
  'notices.forcePush': boolean;
}

export function setting<K extends keyof Settings>(key: K, scope?: vscode.Uri): Settings[K] {
  return vscode.workspace.getConfiguration('gitDht', scope).get<Settings[K]>(key)!;
}

/** The value in the user's own settings, which may be of any type. It is undefined if they do not set it. */
export function userSetting(key: keyof Settings): unknown {
  return vscode.workspace.getConfiguration('gitDht').inspect(key)?.globalValue;
}

/** Writes to the workspace's settings if they hold the key, and otherwise to the user's. */
export async function changeSetting<K extends keyof Settings>(key: K, value: Settings[K]): Promise<void> {
  const configuration = vscode.workspace.getConfiguration('gitDht');
  await configuration.update(key, value, configuration.inspect(key)?.workspaceValue === undefined);
}

export function onSettingChange(key: keyof Settings, listener: () => void): vscode.Disposable {
  return vscode.workspace.onDidChangeConfiguration((event) => {
    if (event.affectsConfiguration(`gitDht.${key}`)) listener();
  });
}

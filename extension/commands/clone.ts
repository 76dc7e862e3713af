import { homedir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import * as vscode from 'vscode';
import type { CloneResult } from '../../agent/client/api.ts';
import { defaultCloneFolder } from '../../agent/client/index.ts';
import { cloneRepository, mirrorNote } from '../../agent/commands/clone.ts';
import { hasCode } from '../../shared/errors.ts';
import type { FeatureContext } from '../feature.ts';
import { askUrl } from '../ui/ask-url.ts';
import { command } from '../ui/command.ts';
import { ask, inform, withProgress } from '../ui/dialogs.ts';
import { askCredentials } from './sign-in.ts';

const TITLE = 'Clone Repository';
const LAST_PARENT = 'clone.parent';

function expandHome(path: string): string {
  return path.replace(/^~(?=$|[/\\])/, () => homedir());
}

async function askFolder({ context }: FeatureContext, url: string): Promise<string | undefined> {
  const configured = vscode.workspace.getConfiguration('git').get<string>('defaultCloneDirectory');
  const parent = configured || context.globalState.get(LAST_PARENT, homedir());
  const answer = await ask({
    title: TITLE,
    prompt: 'The folder to create',
    value: join(parent, defaultCloneFolder(url, false)),
    check: (text) => (isAbsolute(expandHome(text)) ? undefined : 'Enter a full path'),
  });
  return answer && resolve(expandHome(answer));
}

async function clone(feature: FeatureContext): Promise<void> {
  const { context, agent } = feature;
  await agent.start();
  const url = await askUrl(TITLE, 'The URL of the repository, on a cluster or on any Git host', {
    anyHost: true,
  });
  const path = url && (await askFolder(feature, url));
  if (!url || !path) return;
  const attempt = (): Promise<CloneResult> =>
    withProgress({ title: `Cloning ${url}` }, async (options) =>
      cloneRepository(await agent.start(), { url, path, bare: false }, options),
    );
  let result: CloneResult;
  try {
    result = await attempt();
  } catch (error) {
    if (!hasCode(error, 'UNAUTHENTICATED')) throw error;
    if (!(await askCredentials(homedir(), url))) return;
    result = await attempt();
  }
  await context.globalState.update(LAST_PARENT, dirname(path));
  void offerToOpen(vscode.Uri.file(path), result);
}

async function offerToOpen(uri: vscode.Uri, { mirror }: CloneResult): Promise<void> {
  const folders = vscode.workspace.workspaceFolders?.length ?? 0;
  const buttons = folders > 0 ? ['Open', 'Open in New Window', 'Add to Workspace'] : ['Open'];
  const note = mirror ? ` ${mirrorNote(mirror)}` : '';
  const chosen = await inform(`Cloned into ${uri.fsPath}.${note}`, ...buttons);
  if (chosen === 'Add to Workspace') vscode.workspace.updateWorkspaceFolders(folders, 0, { uri });
  else if (chosen)
    await vscode.commands.executeCommand('vscode.openFolder', uri, { forceNewWindow: chosen !== 'Open' });
}

export function registerClone(feature: FeatureContext): vscode.Disposable[] {
  return [command('gitDht.clone', () => clone(feature))];
}

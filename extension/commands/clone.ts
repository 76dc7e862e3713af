import { existsSync, readdirSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import * as vscode from 'vscode';
import type { CloneResult } from '../../agent/client/api.ts';
import { defaultCloneFolder } from '../../agent/client/index.ts';
import { cloneRepository, mirrorNote } from '../../agent/commands/clone.ts';
import { execGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { askUrl } from '../ui/ask-url.ts';
import { command } from '../ui/command.ts';
import { ask, inform, withProgress } from '../ui/dialogs.ts';
import { isOnGitHub, needsPrompt, wantsToken, withNewToken } from './login.ts';

const TITLE = 'Clone Repository';
const LAST_PARENT = 'clone.parent';
/** This key of the global state holds the clone that the Git extension is making. Opening it may restart this extension. */
const EDITOR_CLONE = 'clone.byEditor';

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
      cloneRepository(await agent.start(), { url, path, bare: false }, { ...options, byEditor: true }),
    );
  await context.globalState.update(LAST_PARENT, dirname(path));
  let result: CloneResult;
  try {
    result = await attempt();
  } catch (error) {
    if (!needsPrompt(DhtError.from(error).message) || existsSync(join(path, '.git'))) throw error;
    // A cluster's token must be where the agent finds it, which then serves the clone. An older agent lacks this method.
    const { cluster } = await agent.call('isCluster', { url }).catch(() => ({ cluster: !isOnGitHub(url) }));
    if (!cluster || !wantsToken(error)) return cloneInEditor(feature, url, dirname(path));
    result = await withNewToken({ cwd: homedir(), url }, attempt);
  }
  void offerToOpen(vscode.Uri.file(path), result);
}

/** Has the Git extension clone with the editor's sign-in and prompts. It names the folder, and offers to open it. */
async function cloneInEditor({ context, agent }: FeatureContext, url: string, parent: string): Promise<void> {
  await mkdir(parent, { recursive: true });
  const before = new Set(readdirSync(parent));
  await context.globalState.update(EDITOR_CLONE, { url, parent });
  // The Git extension reports its own failures.
  await vscode.commands.executeCommand('git.clone', url, parent);
  for (const name of readdirSync(parent).filter((each) => !before.has(each))) {
    const path = join(parent, name);
    const { stdout } = await execGit([
      'config',
      '--file',
      join(path, '.git/config'),
      '--get-regexp',
      '^remote\\..*\\.url$',
    ]);
    if (stdout.toString().trim().endsWith(` ${url}`))
      await (await agent.start()).call('register', { path, byEditor: true });
  }
  await context.globalState.update(EDITOR_CLONE, undefined);
}

/** Whether the Clone command has had the Git extension make this repository, which is then prefetched without a question. */
export function isEditorClone(
  context: vscode.ExtensionContext,
  { path, worktrees }: WorkspaceRepository,
): boolean {
  const { url, parent } = context.globalState.get<{ url: string; parent: string }>(EDITOR_CLONE) ?? {};
  return dirname(path) === parent && worktrees[0].state.remotes.some(({ fetchUrl }) => fetchUrl === url);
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

import { existsSync } from 'node:fs';
import { mkdir, rename, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import type * as vscode from 'vscode';
import { launcher } from '../../agent/client/index.ts';
import { onSettingChange, changeSetting, setting } from '../model/settings.ts';
import type { Services } from '../services.ts';
import { warn } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';

const HELPER = 'git-remote-dht';

function searchPath(): string[] {
  return (process.env.PATH ?? '').split(delimiter);
}

/** Git cannot use a `dht::` remote without its helper. This says so, and can put the extension's own on PATH. */
export function registerHelperNotice({ context, workspace }: Services): vscode.Disposable[] {
  const folder = join(context.globalStorageUri.fsPath, 'bin');
  const terminals = context.environmentVariableCollection;
  let told = false;

  /** The Git extension shares this process, and so its PATH. The user's own commands come first. */
  async function applySetting(): Promise<void> {
    const wanted = setting('addCommandsToPath');
    if (wanted !== searchPath().includes(folder))
      process.env.PATH = [
        ...searchPath().filter((each) => each !== folder),
        ...(wanted ? [folder] : []),
      ].join(delimiter);
    if (!wanted) return terminals.delete('PATH');
    terminals.description = 'Adds git dht and the helper for dht:: remotes';
    terminals.append('PATH', delimiter + folder);
    // Written at each start, because the paths of the editor and the extension change with their versions.
    await mkdir(folder, { recursive: true });
    for (const name of [HELPER, 'git-dht']) {
      const draft = join(folder, `.${name}.${process.pid}`);
      await writeFile(draft, launcher(context.asAbsolutePath(`dist/bin/${name}`)), { mode: 0o755 });
      await rename(draft, join(folder, name));
    }
  }

  async function check(): Promise<void> {
    if (told || !setting('enabled') || setting('addCommandsToPath')) return;
    const remote = workspace.worktrees
      .flatMap(({ state }) => state.remotes)
      .find(({ fetchUrl, pushUrl }) => [fetchUrl, pushUrl].some((url) => url?.startsWith('dht::')));
    if (!remote || searchPath().some((each) => existsSync(join(each, HELPER)))) return;
    told = true;
    const message = `Git cannot use the remote ${remote.name}, because ${HELPER} is not on PATH. Add the one in this extension, for the editor and its new terminals?`;
    if (await warn(message, 'Add to PATH')) await changeSetting('addCommandsToPath', true);
  }

  applySetting().catch(reportError);
  return [
    onSettingChange('addCommandsToPath', () => void applySetting().catch(reportError)),
    workspace.onDidChangeWorktree(() => void check().catch(reportError)),
  ];
}

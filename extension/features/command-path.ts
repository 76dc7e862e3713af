import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import type * as vscode from 'vscode';
import { launcher, LAUNCHERS } from '../../agent/commands/push.ts';
import { writeAtomically } from '../../platform/atomic-file.ts';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import { changeSetting, onSettingChange, setting } from '../model/settings.ts';
import { warn } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';
import { launcherFolder, noteInstallation } from './installation.ts';

const HELPER = 'git-remote-dht';

function searchPath(): string[] {
  return (process.env.PATH ?? '').split(delimiter);
}

/** Puts the extension's own `git dht` and remote helper on PATH, while `gitDht.addCommandsToPath` is set. */
export function registerCommandPath({ context, agent }: FeatureContext): vscode.Disposable[] {
  const folder = launcherFolder(context);
  const terminals = context.environmentVariableCollection;

  /** The Git extension runs in this process and so sees its PATH. Our folder goes last, after the user's commands. */
  async function applySetting(): Promise<void> {
    const wanted = setting('addCommandsToPath');
    const others = searchPath().filter((each) => each !== folder);
    if (wanted !== searchPath().includes(folder))
      process.env.PATH = others.concat(wanted ? folder : []).join(delimiter);
    if (!wanted) return terminals.delete('PATH');
    terminals.description = 'Adds git dht and the helper for dht:: remotes';
    terminals.append('PATH', delimiter + folder);
    // The launchers are written at each start, because the paths of the editor and the extension change with their versions.
    await mkdir(folder, { recursive: true });
    for (const name of LAUNCHERS) {
      const script = launcher(context.asAbsolutePath(`dist/bin/${name}`), { forEditor: name === HELPER });
      const temporary = join(folder, `.${name}.${process.pid}`);
      await writeAtomically(join(folder, name), script, { mode: 0o755, temporary });
    }
    noteInstallation(context);
  }

  applySetting().catch(reportError);
  const firstUse = agent.onDidChange(() => {
    if (agent.state !== 'up') return;
    firstUse.dispose();
    try {
      noteInstallation(context);
    } catch (error) {
      reportError(error);
    }
  });
  return [firstUse, onSettingChange('addCommandsToPath', () => void applySetting().catch(reportError))];
}

/** Git cannot use a `dht::` remote without its helper. This notice offers the extension's copy. */
export function registerHelperNotice({ workspace }: FeatureContext): vscode.Disposable[] {
  let shown = false;

  async function check(): Promise<void> {
    if (shown || !setting('enabled') || setting('addCommandsToPath')) return;
    const remote = workspace.worktrees
      .flatMap(({ state }) => state.remotes)
      .find(({ fetchUrl, pushUrl }) =>
        [fetchUrl, pushUrl].some((url = '') => parseGitUrl(url).helper === 'dht'),
      );
    if (!remote || searchPath().some((each) => existsSync(join(each, HELPER)))) return;
    shown = true;
    const message = `Git cannot use the remote ${remote.name}, because ${HELPER} is not on PATH. Add the one in this extension, for the editor and its new terminals?`;
    if (await warn(message, 'Add to PATH')) await changeSetting('addCommandsToPath', true);
  }

  return [workspace.onDidChangeWorktree(() => void check().catch(reportError))];
}

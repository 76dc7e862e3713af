import { mkdir } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import type * as vscode from 'vscode';
import { launcher } from '../../agent/client/index.ts';
import { writeAtomically } from '../../platform/atomic-file.ts';
import type { FeatureContext } from '../feature.ts';
import { onSettingChange, setting } from '../model/settings.ts';
import { reportError } from '../ui/errors.ts';

export const HELPER = 'git-remote-dht';

export function searchPath(): string[] {
  return (process.env.PATH ?? '').split(delimiter);
}

/** Puts the extension's own `git dht` and remote helper on PATH, while `gitDht.addCommandsToPath` is set. */
export function registerCommandPath({ context }: FeatureContext): vscode.Disposable[] {
  const folder = join(context.globalStorageUri.fsPath, 'bin');
  const terminals = context.environmentVariableCollection;

  /** The Git extension runs in this process and so sees its PATH. Our folder goes last, after the user's commands. */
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
    // The launchers are written at each start, because the paths of the editor and the extension change with their versions.
    await mkdir(folder, { recursive: true });
    for (const name of [HELPER, 'git-dht']) {
      const script = launcher(context.asAbsolutePath(`dist/bin/${name}`));
      const temporary = join(folder, `.${name}.${process.pid}`);
      await writeAtomically(join(folder, name), script, { mode: 0o755, temporary });
    }
  }

  applySetting().catch(reportError);
  return [onSettingChange('addCommandsToPath', () => void applySetting().catch(reportError))];
}

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type * as vscode from 'vscode';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import { HELPER, searchPath } from '../features/command-path.ts';
import { changeSetting, setting } from '../model/settings.ts';
import { warn } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';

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

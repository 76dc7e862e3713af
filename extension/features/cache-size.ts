import * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import type { Services } from '../services.ts';
import { reportError } from '../ui/errors.ts';
import { onSettingChange, setting } from '../model/settings.ts';

const GIB = 1024 ** 3;

/** Gives the agent the cache size. While the setting is left alone, a limit from the command line stands. */
export function registerCacheSize({ link }: Services): vscode.Disposable[] {
  const isSet = (): boolean =>
    vscode.workspace.getConfiguration('gitDht').inspect('cacheSize')?.globalValue !== undefined;
  let due = isSet();

  async function apply(): Promise<void> {
    if (!due || link.state !== 'up') return;
    due = false;
    const size: unknown = setting('cacheSize');
    const limit = typeof size === 'number' ? Math.round(size * GIB) : NaN;
    if (!Number.isSafeInteger(limit) || limit < 0)
      throw new DhtError(
        'invalid-setting',
        'the setting gitDht.cacheSize must be a number of GiB, 0 or more',
      );
    await link.call('packCache', { limit });
  }

  return [
    link.onDidChange(() => apply().catch(reportError)),
    onSettingChange('cacheSize', () => {
      due = true;
      apply().catch(reportError);
    }),
  ];
}

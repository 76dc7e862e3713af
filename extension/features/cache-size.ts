import * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import type { FeatureContext } from '../feature.ts';
import { onSettingChange, setting } from '../model/settings.ts';
import { reportError } from '../ui/errors.ts';

const GIB = 1024 ** 3;

/** Sends the cache size to the agent. If the user has not set it, a limit from the command line stays in effect. */
export function registerCacheSize({ agent }: FeatureContext): vscode.Disposable[] {
  const isSet = (): boolean =>
    vscode.workspace.getConfiguration('gitDht').inspect('cacheSize')?.globalValue !== undefined;
  let due = isSet();

  async function apply(): Promise<void> {
    if (!due || agent.state !== 'up') return;
    due = false;
    const size: unknown = setting('cacheSize');
    const limit = typeof size === 'number' ? Math.round(size * GIB) : NaN;
    if (!Number.isSafeInteger(limit) || limit < 0)
      throw new DhtError(
        'invalid-setting',
        'the setting gitDht.cacheSize must be a number of GiB, 0 or more',
      );
    await agent.call('packCache', { limit });
  }

  return [
    agent.onDidChange(() => apply().catch(reportError)),
    onSettingChange('cacheSize', () => {
      due = true;
      apply().catch(reportError);
    }),
  ];
}

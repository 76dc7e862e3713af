// Copies some of the editor's settings into the user's global Git configuration, from which the agent reads them.
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../shared/async/backoff.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Setting } from '../client/environment.ts';
import { NO_REPOSITORY, runGit } from '../git/run.ts';
import { readEditorRecord, recordSetting } from './editor-record.ts';

const GLOBAL = [NO_REPOSITORY, 'config', '--global'];
const MAX_ATTEMPTS = 6;

/**
 * Removes those of the `written` settings that are no longer `wanted`, and writes the wanted ones. Returns the `written`
 * of the next call, which leaves out a value that the user had already set in Git.
 */
export async function writeGlobalSettings(wanted: Setting[], written: Setting[]): Promise<Setting[]> {
  const among = (settings: Setting[], [key, value]: Setting): boolean =>
    settings.some((other) => other[0] === key && other[1] === value);
  for (const setting of written)
    if (!among(wanted, setting)) await change(['--fixed-value', '--unset-all', '--', ...setting]);
  for (const [key, value] of wanted) {
    // Git exits with 1 if there is no such key.
    if ((await runGit([...GLOBAL, '--get', '--', key], { alsoSuccess: 1 })) === `${value}\n`) continue;
    // The record comes first, so that another window that finds the value also finds who wrote it.
    recordSetting({ key, value });
    await change(['--replace-all', '--', key, value]);
  }
  const recorded = readEditorRecord().settings.map(({ key, value }): Setting => [key, value]);
  return wanted.filter((setting) => among(recorded, setting));
}

/** All windows learn of a change at once, and git does not wait for the file's lock. So a failure is tried again. */
async function change(args: string[]): Promise<void> {
  const backoff = new Backoff(50, 500);
  for (let attempt = 1; ; attempt++) {
    try {
      // Git exits with 5 if there is no value to remove.
      await runGit([...GLOBAL, ...args], { alsoSuccess: 5 });
      return;
    } catch (cause) {
      const error = DhtError.from(cause);
      const problem = `cannot copy a Git DHT setting into your global Git configuration: ${error.message}`;
      if (attempt === MAX_ATTEMPTS) throw error.withMessage(problem);
      await sleep(backoff.next());
    }
  }
}

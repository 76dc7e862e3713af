// Copies some of the editor's settings into the user's global Git configuration, from which the agent reads them.
import { DhtError } from '../../shared/errors.ts';
import type { Setting } from '../client/environment.ts';
import { NO_REPOSITORY, runGit } from '../git/run.ts';
import { recordSetting } from './editor-record.ts';

const GLOBAL = [NO_REPOSITORY, 'config', '--global'];

/**
 * Removes those of the `written` settings that are no longer `wanted`, and writes the wanted ones. A value that the user
 * has set in Git is theirs, and is never removed. Returns the `written` of the next call.
 */
export async function writeGlobalSettings(wanted: Setting[], written: Setting[]): Promise<Setting[]> {
  const among = (settings: Setting[], [key, value]: Setting): boolean =>
    settings.some((other) => other[0] === key && other[1] === value);
  const kept = written.filter((setting) => among(wanted, setting));
  try {
    // Git exits with 5 if there is no such value, and with 1 if there is no such key.
    for (const setting of written.filter((each) => !kept.includes(each)))
      await runGit([...GLOBAL, '--fixed-value', '--unset-all', '--', ...setting], { alsoSuccess: 5 });
    for (const [key, value] of wanted) {
      if ((await runGit([...GLOBAL, '--get', '--', key], { alsoSuccess: 1 })) === `${value}\n`) continue;
      await runGit([...GLOBAL, '--replace-all', '--', key, value]);
      recordSetting({ key, value });
      if (!among(kept, [key, value])) kept.push([key, value]);
    }
  } catch (cause) {
    const error = DhtError.from(cause);
    throw error.withMessage(
      `cannot copy a Git DHT setting into your global Git configuration: ${error.message}`,
    );
  }
  return kept;
}

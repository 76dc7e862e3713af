import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { DhtError, hasCode } from '../../shared/errors.ts';

/** The folder that `git clone` would choose for `url`. */
export function defaultCloneFolder(url: string, bare: boolean): string {
  const name = url
    .replace(/[\s/]+$/, '')
    .replace(/\/?\.git$/, '')
    .replace(/^.*[/:@\\]/, '');
  if (/^\.{0,2}$/.test(name))
    throw new DhtError('invalid-argument', 'the URL suggests no folder name; give one');
  return bare ? `${name}.git` : name;
}

/** Refuses a target that holds anything. Returns a function that puts it back as it is now. */
export async function checkCloneTarget(path: string): Promise<() => Promise<void>> {
  const remove = (target: string): Promise<void> =>
    rm(target, { recursive: true, force: true, maxRetries: 5 });
  try {
    if ((await readdir(path)).length === 0)
      return async () =>
        void (await Promise.all((await readdir(path)).map((name) => remove(join(path, name)))));
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return () => remove(path);
    if (!hasCode(error, 'ENOTDIR')) throw error;
  }
  throw new DhtError(
    'destination-in-use',
    `${path} already exists and is not an empty folder; choose another`,
  );
}

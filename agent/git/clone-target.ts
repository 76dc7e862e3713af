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

/** Throws unless `path` is absent or an empty folder. Returns a function that restores that state. */
export async function checkCloneTarget(path: string): Promise<() => Promise<void>> {
  const remove = (target: string): Promise<void> =>
    rm(target, { recursive: true, force: true, maxRetries: 5 });
  const removeContents = async (): Promise<void> => {
    await Promise.all((await readdir(path)).map((name) => remove(join(path, name))));
  };
  try {
    if ((await readdir(path)).length === 0) return removeContents;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return () => remove(path);
    if (!hasCode(error, 'ENOTDIR')) throw error;
  }
  const message = `${path} already exists and is not an empty folder; choose another`;
  throw new DhtError('destination-in-use', message, { path });
}

import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { removeFolder } from '../../platform/remove-folder.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';

/** The folder that `git clone` would choose for `url`. A bundle's name loses its suffix `.bundle` too. */
export function defaultCloneFolder(url: string, bare: boolean): string {
  const path = url
    .replace(/^.*?:\/\//, '')
    .replace(/^[^/]*@/, '')
    .replace(/[\s/]+$/, '')
    .replace(/(.)\/+\.git$/, '$1');
  // A URL without a path is named after its host, without the port.
  const last = (path.includes('/') ? path : path.replace(/:\d*$/, '')).replace(/^.*[/:\\]/s, '');
  const name = last
    .replace(/\.(git|bundle)$/, '')
    .replace(/[\s\p{Cc}]+/gu, ' ')
    .trim();
  if (/^\.{0,2}$/.test(name))
    throw new DhtError('invalid-argument', 'the URL suggests no folder name; give one');
  return bare ? `${name}.git` : name;
}

/** Throws unless `path` is absent or an empty folder. Returns a function that restores that state. */
export async function checkCloneTarget(path: string): Promise<() => Promise<void>> {
  const removeContents = async (): Promise<void> => {
    await Promise.all((await readdir(path)).map((name) => removeFolder(join(path, name))));
  };
  try {
    if ((await readdir(path)).length === 0) return removeContents;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return () => removeFolder(path);
    if (!hasCode(error, 'ENOTDIR')) throw error;
  }
  const message = `${path} already exists and is not an empty folder; choose another`;
  throw new DhtError('destination-in-use', message, { path });
}

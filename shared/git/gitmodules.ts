// The submodule checks of `git fsck`. Each refuses something that has let a recursive clone run code or leak credentials.
import { shown, type ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { readSettings } from './config-file.ts';
import { asOnHfs } from './tree-check.ts';
import type { TreeCursor } from './tree.ts';

/** This is enough for several thousand submodules. */
export const MAX_GITMODULES_BYTES = 4 * 1024 * 1024;

/** NTFS also knows the file by a short name of eight characters, made from its name or from a hash of that. */
const SHORT_NAMES = [0, 1, 2, 3, 4, 5, 6].map((kept) => `${'gi7eba'.slice(0, kept)}~[1-9]\\d{${6 - kept}}`);
const NAME = new RegExp(`(^|\\\\)(\\.gitmodules|gitmod~[1-4]|${SHORT_NAMES.join('|')})[. ]*($|:)`, 'i');
const NEWLINE = /\n|%0a/i;

/** Whether some file system would open the entry as `.gitmodules`. If so, it has to be a plain file. */
export function isGitmodules({ name, mode }: TreeCursor): boolean {
  if (!NAME.test(asOnHfs(name))) return false;
  if ((mode & 0o170000) === 0o100000) return true;
  const kind = (mode & 0o170000) === 0o120000 ? 'a symbolic link' : 'not a file';
  throw new DhtError(
    'unsafe-object',
    `its entry "${shown(name)}" is ${kind}, which is unsafe for .gitmodules`,
  );
}

export function checkGitmodules(data: Buffer): void {
  let checked: ByteString | undefined;
  for (const { name, value = '' } of readSettings(data)) {
    const dot = name.lastIndexOf('.');
    if (!name.startsWith('submodule.') || dot < 'submodule.'.length) continue;
    const [submodule, key] = [name.slice('submodule.'.length, dot), name.slice(dot + 1)];
    if (submodule !== checked && /^$|(^|[/\\])\.\.($|[/\\])/.test(submodule)) throw unsafe('name', submodule);
    checked = submodule;
    if (key === 'url' && isUnsafeUrl(value)) throw unsafe(key, value);
    if (key === 'path' && value.startsWith('-')) throw unsafe(key, value);
    if (key === 'update' && value.startsWith('!')) throw unsafe('update command', value);
  }
}

function isUnsafeUrl(url: ByteString): boolean {
  if (url.startsWith('-')) return true;
  if (/^(\.\.?[/\\]|git:\/\/)/.test(url)) {
    // A relative URL must not go up so far that it replaces the host or scheme of the superproject's URL.
    const step = /\.\.?[/\\]/y;
    let rest = 0;
    while (step.test(url)) rest = step.lastIndex;
    return NEWLINE.test(url) || (url.slice(0, rest).includes('..') && /^[:/]/.test(url.slice(rest)));
  }
  if (!/^(http|ftp)s?:(:|\/\/)/.test(url)) return false;
  const authority = /^[^:]+:\/\/([^/?#]*)/.exec(url.replace(/^\w+::/, ''))?.[1];
  return NEWLINE.test(url) || !authority?.slice(authority.indexOf('@') + 1);
}

function unsafe(what: string, value: ByteString): DhtError {
  return new DhtError('unsafe-object', `it has the unsafe submodule ${what} "${shown(value.slice(0, 200))}"`);
}

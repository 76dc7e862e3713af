// Reads passwords from `.netrc`, as curl does for git.
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { system } from '../../platform/system.ts';

export interface Login {
  login: string;
  password: string;
}

const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t' };

/** The first entry for `host`, or else the default one. With a `user`, only an entry for that user counts. */
export function findInNetrc(text: string, host: string, user: string): Login | undefined {
  // A macro's text runs to the next empty line.
  const withoutMacros = text
    .replace(/^[ \t]*macdef\s[^]*?(\n[ \t\r]*\n|$(?![^]))/gim, '\n')
    .replace(/^[ \t]*#.*/gm, '');
  const words = [...withoutMacros.matchAll(/"((?:[^"\\]|\\.)*)"|\S+/g)].map(
    ([word, quoted]) => quoted?.replace(/\\(.)/g, (_, char: string) => ESCAPES[char] ?? char) ?? word,
  );
  const entries: (Partial<Login> & { machine?: string })[] = [];
  for (let at = 0; at < words.length; at++) {
    const [keyword, entry] = [words[at].toLowerCase(), entries.at(-1)];
    if (keyword === 'default') entries.push({});
    else if (keyword === 'machine') entries.push({ machine: words[++at]?.toLowerCase() ?? '' });
    else if (entry && (keyword === 'login' || keyword === 'password')) entry[keyword] = words[++at];
    else if (keyword === 'account') at++;
  }
  const usable = entries.filter(({ login = user, password }) =>
    user ? login === user && password : login || password,
  );
  const found =
    usable.find(({ machine }) => machine === host.toLowerCase()) ??
    usable.find(({ machine }) => machine === undefined);
  return found && { login: found.login ?? user, password: found.password ?? '' };
}

export async function readNetrc(host: string, user: string): Promise<Login | undefined> {
  const { NETRC, HOME } = process.env;
  for (const path of NETRC ? [NETRC] : system.netrcNames.map((name) => join(HOME || homedir(), name))) {
    const text = await readFile(path, 'utf8').catch(() => undefined);
    if (text !== undefined) return findInNetrc(text, host, user);
  }
  return undefined;
}

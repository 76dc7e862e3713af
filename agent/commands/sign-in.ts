// Stores and erases credentials in Git's own helpers, from which both Git and the agent read them.
import { execFile } from 'node:child_process';
import { DhtError } from '../../shared/errors.ts';
import { foregroundEnvironment, NO_PASSWORD_PROMPTS } from '../client/environment.ts';

export interface Account {
  /** A folder whose Git configuration applies. */
  cwd: string;
  url: string;
}

/** For one server, in all helpers together. */
const MAX_ACCOUNTS = 20;

function git(cwd: string, args: string[], input = ''): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { cwd, env: { ...foregroundEnvironment(), ...NO_PASSWORD_PROMPTS }, windowsHide: true };
    const child = execFile('git', args, options, (error, stdout, stderr) => {
      if (error)
        reject(new DhtError('git-failed', `git ${args[0]} failed: ${stderr.trim() || error.message}`));
      else resolve(stdout.replace(/\n$/, ''));
    });
    child.stdin?.on('error', () => {}).end(input);
  });
}

/** The URL of an HTTP remote, with or without `dht::`. */
export function httpUrl(url: string): URL {
  return new URL(url.replace(/^dht::/, ''));
}

/** The URL by which a node signs in to a mirror's upstream. */
export function withPassword(upstream: string, password: string): string {
  const url = new URL(upstream);
  // Hosts that take a token as the password accept any name with it.
  url.username ||= 'git';
  url.password = encodeURIComponent(password);
  return url.href;
}

export async function hasCredentialHelper({ cwd, url }: Account): Promise<boolean> {
  const args = ['config', '--get-urlmatch', 'credential.helper', httpUrl(url).href];
  return (await git(cwd, args).catch(() => '')) !== '';
}

/** Sets the helper in the user's configuration, for this server only. */
export async function setCredentialHelper({ cwd, url }: Account, helper: string): Promise<void> {
  await git(cwd, ['config', '--global', '--add', `credential.${httpUrl(url).origin}.helper`, helper]);
}

export async function storeCredentials(
  { cwd, url }: Account,
  username: string,
  password: string,
): Promise<void> {
  if (/[\0\r\n]/.test(username + password))
    throw new DhtError('invalid-argument', 'a user name or token cannot hold a line break');
  const input = `url=${httpUrl(url).href}\nusername=${username}\npassword=${password}\n\n`;
  await git(cwd, ['credential', 'approve'], input);
}

/** Has the helpers erase all that they would give for a remote, or for its mirror if it has one. False if they had nothing. */
export async function eraseCredentials(cwd: string, remote: string): Promise<boolean> {
  const via = await git(cwd, ['config', '--default=', '--get', '--', `remote.${remote}.dhtVia`]);
  const url = httpUrl(await git(cwd, ['ls-remote', '--get-url', '--', via || remote]));
  if (url.password)
    throw new DhtError(
      'invalid-argument',
      `the token is part of the URL of ${remote}; take it out with "${via ? 'git dht register --via' : 'git remote set-url'}"`,
    );
  const erased = new Set<string>();
  for (;;) {
    // Git fails when no helper has an answer. Some helpers erase only what is named in full.
    const held = await git(cwd, ['credential', 'fill'], `url=${url.href}\n\n`).catch(() => undefined);
    if (held === undefined) return erased.size > 0;
    if (erased.has(held) || erased.size === MAX_ACCOUNTS)
      throw new DhtError(
        'unsupported-request',
        `a credential helper did not erase its token for ${url.host}; remove it with that helper's own tool`,
      );
    await git(cwd, ['credential', 'reject'], `${held}\n\n`);
    erased.add(held);
  }
}

// Hands credentials to Git's own helpers, from which both Git and the agent read them.
import { execFile } from 'node:child_process';
import { DhtError } from '../../shared/errors.ts';
import { foregroundEnvironment } from './environment.ts';

export interface Account {
  /** A folder whose Git configuration applies. */
  cwd: string;
  url: string;
}

function git(cwd: string, args: string[], input = ''): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { cwd, env: foregroundEnvironment(), windowsHide: true };
    const child = execFile('git', args, options, (error, stdout, stderr) => {
      if (error) reject(new DhtError('INTERNAL', `git ${args[0]} failed: ${stderr.trim() || error.message}`));
      else resolve(stdout.trim());
    });
    child.stdin?.on('error', () => {}).end(input);
  });
}

function httpUrl(url: string): URL {
  return new URL(url.replace(/^dht::/, ''));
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
    throw new DhtError('INVALID', 'a user name or token cannot hold a line break');
  const input = `url=${httpUrl(url).href}\nusername=${username}\npassword=${password}\n\n`;
  await git(cwd, ['credential', 'approve'], input);
}

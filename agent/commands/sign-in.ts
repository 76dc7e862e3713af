// Stores and erases credentials in Git's own helpers, from which both Git and the agent read them.
import { execGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';
import { clusterUrl, withoutDhtPrefix } from '../../shared/protocol/git-url.ts';
import { foregroundEnvironment, noPasswordPrompts } from '../client/environment.ts';

interface Account {
  /** A folder whose Git configuration applies. */
  cwd: string;
  url: string;
}

/** The most accounts that are erased for one server, in all helpers together. */
const MAX_ACCOUNTS = 20;

async function git(cwd: string, args: string[], input?: string): Promise<string> {
  const failed = (cause: string): never => {
    const command = args[args[0] === '-c' ? 2 : 0];
    throw new DhtError('git-failed', `git ${command} failed: ${cause}`, { command });
  };
  const env = { ...foregroundEnvironment(), ...noPasswordPrompts() };
  const { status, stdout, stderr } = await execGit(args, { cwd, env, input }).catch((error: Error) =>
    failed(error.message),
  );
  return status === 0 ? stdout.toString().replace(/\n$/, '') : failed(stderr.trim() || `status ${status}`);
}

/** Parses the URL of an HTTP remote, with or without `dht::`. */
export function httpUrl(url: string): URL {
  return new URL(withoutDhtPrefix(url));
}

export const BITBUCKET_USERS =
  "Bitbucket wants x-token-auth with an access token, and otherwise the account's name";

/** Whether the host of an upstream's URL checks the user name that comes with a token, and the URL has none. */
export function needsUserName(upstream: string): boolean {
  const { username, hostname } = new URL(upstream);
  return !username && /(^|\.)bitbucket\./.test(hostname);
}

/** Adds a password to the URL of a mirror's upstream, so that the node can authenticate there. The URL's own user stays. */
export function withPassword(upstream: string, password: string, user = 'git'): string {
  const url = new URL(upstream);
  // Most hosts that take a token as the password accept any user name with it.
  url.username ||= encodeURIComponent(user);
  url.password = encodeURIComponent(password);
  return url.href;
}

export async function hasCredentialHelper({ cwd, url }: Account): Promise<boolean> {
  const args = ['config', '--get-urlmatch', 'credential.helper', httpUrl(url).href];
  return (await git(cwd, args).catch(() => '')) !== '';
}

/** The Git setting that names a credential helper for the server of `url` only. */
export function helperKey(url: string): string {
  return `credential.${httpUrl(url).origin}.helper`;
}

/** Sets the helper in the user's configuration, for this server only. */
export async function setCredentialHelper({ cwd, url }: Account, helper: string): Promise<void> {
  await git(cwd, ['config', '--global', '--add', helperKey(url), helper]);
}

function describeLogin({ url }: Account, username: string, password: string): string {
  if (/[\0\r\n]/.test(username + password))
    throw new DhtError('invalid-argument', 'a user name or token cannot contain a line break');
  return `url=${httpUrl(url).href}\nusername=${username}\npassword=${password}\n\n`;
}

/** Gives a token to the configured helpers, and to `newHelper`, which need not be configured yet. */
export async function storeCredentials(
  account: Account,
  username: string,
  password: string,
  newHelper?: string,
): Promise<void> {
  const helper = newHelper ? ['-c', `credential.helper=${newHelper}`] : [];
  await git(account.cwd, [...helper, 'credential', 'approve'], describeLogin(account, username, password));
}

/** Has the helpers erase a token that the server has refused, as git does. */
export async function rejectCredentials(account: Account, username: string, password: string): Promise<void> {
  await git(account.cwd, ['credential', 'reject'], describeLogin(account, username, password));
}

/** Says why git and the agent would not send a token that was just stored. It is undefined if they would. */
export async function whyTokenIsUnused({ cwd, url }: Account, password: string): Promise<string | undefined> {
  const { href, host, pathname } = httpUrl(url);
  const remotes = await git(cwd, ['config', '--get-regexp', '^remote\\..*\\.(url|dhtvia)$']).catch(() => '');
  const written = remotes.split('\n').map((line) => clusterUrl(line.slice(line.indexOf(' ') + 1)));
  if (written.some((each) => each?.password && each.host === host && each.pathname === pathname))
    return `the remote's URL holds another password for ${host}; remove it from the URL`;
  const header = await git(cwd, ['config', '--get-urlmatch', 'http.extraHeader', href]).catch(() => '');
  if (/^authorization:/i.test(header))
    return `the Git setting http.extraHeader signs in to ${host} instead; remove it`;
  const answer = await git(cwd, ['credential', 'fill'], `url=${href}\n\n`).catch(() => '');
  if (answer.split('\n').includes(`password=${password}`)) return undefined;
  return answer
    ? `a Git credential helper answers with another token for ${host}; sign out, then sign in again`
    : `Git's credential helper did not keep it; check the Git setting credential.helper`;
}

/** Erases the stored credentials for a remote, or for its mirror if it has one. Returns false if there were none. */
export async function eraseCredentials(cwd: string, remote: string): Promise<boolean> {
  const via = await git(cwd, ['config', '--default=', '--get', '--', `remote.${remote}.dhtVia`]);
  const url = httpUrl(await git(cwd, ['ls-remote', '--get-url', '--', via || remote]));
  const advice = `take it out with "${via ? 'git dht register --via' : 'git remote set-url'}"`;
  if (url.password)
    throw new DhtError('invalid-argument', `the token is part of the URL of ${remote}`, { remote, advice });
  const erased = new Set<string>();
  for (;;) {
    // Git fails when no helper has an answer. Some helpers erase only a credential that is given in full.
    const credential = await git(cwd, ['credential', 'fill'], `url=${url.href}\n\n`).catch(() => undefined);
    if (credential === undefined) return erased.size > 0;
    if (erased.has(credential) || erased.size === MAX_ACCOUNTS) {
      const problem = `a credential helper did not erase its token for ${url.host}`;
      const advice = "remove it with that helper's own tool";
      throw new DhtError('unsupported-request', problem, { host: url.host, advice });
    }
    await git(cwd, ['credential', 'reject'], `${credential}\n\n`);
    erased.add(credential);
  }
}

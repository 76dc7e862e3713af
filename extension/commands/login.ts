// Gets the login that a command or the agent lacks: a token, or consent to an ssh-agent or a credential helper.
import { recordSetting } from '../../agent/commands/editor-record.ts';
import * as credentials from '../../agent/commands/sign-in.ts';
import { trustLogin } from '../../agent/commands/trust-login.ts';
import { system } from '../../platform/system.ts';
import { DhtError, hasCode, hasReason } from '../../shared/errors.ts';
import { gitFailureIn } from '../../shared/git/failure.ts';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import { ask, pick, withProgress } from '../ui/dialogs.ts';

const HELPERS = [
  { value: 'cache --timeout=86400', label: 'In memory', detail: 'For a day, or until this machine restarts' },
  { value: 'store', label: 'On disk', detail: 'Unencrypted, in a file that only you can read' },
].filter(({ value }) => system.hasCredentialCache || value === 'store');

/** This key of the global state is set once a notice has asked about logins that may prompt. */
export const ASKED_ABOUT_LOGINS = 'askedAboutLogins';

interface Account {
  /** A folder whose Git configuration applies. */
  cwd: string;
  url: string;
}

interface Login {
  username: string;
  token: string;
  /** Why the server will not get this token. It is looked up at once, because git erases a login that is refused. */
  obstacle?: string;
}

function required<T>(answer: T | undefined): T {
  if (answer === undefined) throw new DhtError('cancelled', 'the sign-in was cancelled');
  return answer;
}

/** Asks for a token and gives it to Git. A refusal is part of the question, because a notification would outlast it. */
async function askToken(account: Account, refused?: Login): Promise<Login> {
  const { host } = credentials.httpUrl(account.url);
  const title = `Sign in to ${host}`;
  const check = (answer: string): string | undefined => (answer ? undefined : 'This cannot be empty');
  const prompt = refused ? `${host} refused this token, so try again. User name` : 'User name';
  const username = required(await ask({ title, prompt, value: refused?.username, check }));
  const token = required(await ask({ title, prompt: 'Access token', password: true, check }));
  const where = 'Git has no credential helper for this server. Where should it keep the token?';
  const helper = (await credentials.hasCredentialHelper(account))
    ? undefined
    : required(await pick(where, HELPERS));
  // The agent tries again as soon as the setting changes, so the token must be there first.
  await credentials.storeCredentials(account, username, token, helper);
  if (helper) {
    await credentials.setCredentialHelper(account, helper);
    recordSetting({ key: credentials.helperKey(account.url), value: helper });
  }
  return { username, token, obstacle: await credentials.whyTokenIsUnused(account, token) };
}

export function wantsToken(error: unknown): boolean {
  return (
    hasCode(error, 'UNAUTHENTICATED') &&
    !hasReason(error, 'untrusted-login') &&
    !hasReason(error, 'ssh-authentication-failed')
  );
}

/** Asks for a token and runs `work`, and asks again for as long as the server refuses the token. */
export async function withNewToken<T>(account: Account, work: () => Promise<T>): Promise<T> {
  let login = await askToken(account);
  for (;;) {
    try {
      return await work();
    } catch (error) {
      if (!wantsToken(error)) throw error;
    }
    if (login.obstacle)
      throw new DhtError('invalid-setting', `the token was not sent, because ${login.obstacle}`);
    await credentials.rejectCredentials(account, login.username, login.token);
    login = await askToken(account, login);
  }
}

/** Runs `work`, and asks for a token only if the server wants one. */
export function withSignIn<T>(account: Account, work: () => Promise<T>): Promise<T> {
  return work().catch((error: unknown) => {
    if (!wantsToken(error)) throw error;
    return withNewToken(account, work);
  });
}

/**
 * Whether git has failed for want of a prompt. The editor's own git has prompts, and its GitHub sign-in, but only
 * when the Git extension runs it.
 */
export function needsPrompt(stderr: string): boolean {
  return ['authentication-failed', 'ssh-authentication-failed', 'host-key-unknown'].includes(
    gitFailureIn(stderr),
  );
}

/** Whether the editor's GitHub sign-in serves this URL. */
export function isOnGitHub(url: string): boolean {
  return parseGitUrl(url).host.toLowerCase() === 'github.com';
}

/** Lets the agent use logins that may prompt, in all repositories, and waits for those that needed it. */
export async function allowLogins(
  { context, agent, workspace }: FeatureContext,
  also: string[] = [],
): Promise<void> {
  void context.globalState.update(ASKED_ABOUT_LOGINS, true);
  const waiting = workspace.registered.filter(({ needsTrust }) => needsTrust).map(({ gitDir }) => gitDir);
  const gitDirs = [...new Set([...waiting, ...also])];
  await trustLogin(gitDirs);
  // Resuming makes the agent read the configuration and sign in at once. None of these is paused by the user.
  await withProgress({ title: 'Signing in' }, (options) =>
    Promise.all(gitDirs.map((path) => agent.call('resume', { path }, options))),
  );
}

export function loginQuestion(means = 'ssh-agent or credential helper'): string {
  return `Git DHT would use your ${means} in the background, for all repositories. Agree only if a fetch never asks you to type, touch or confirm anything.`;
}

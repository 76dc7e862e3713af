// Lets git authenticate to a remote with the user's configuration, but only in ways that cannot prompt.
import { isAbsolute } from 'node:path';
import { DhtError } from '../../shared/errors.ts';
import { shellQuoted } from '../../shared/format.ts';
import type { GitFailure } from '../../shared/git/failure.ts';
import { TRUST_LOGIN } from '../client/api.ts';
import type { Setting } from '../client/environment.ts';
import type { GitConfig } from '../git/config.ts';
import { sshDestination } from '../git/remotes.ts';
import { runDetached } from '../git/run.ts';

const TRUST_ADVICE = `If it never prompts, allow it with: git config ${TRUST_LOGIN} true`;

/** An authentication failure that the Git setting TRUST_LOGIN may resolve. */
export function untrustedLogin(problem: string, url?: string): DhtError {
  return new DhtError('untrusted-login', `${problem}. ${TRUST_ADVICE}`, { setting: TRUST_LOGIN, url });
}

/** Disables the prompts of ssh, gpg and browsers. Password prompts are off in every git that the agent runs. */
export const NO_PROMPTS: NodeJS.ProcessEnv = {
  SSH_ASKPASS: undefined,
  SSH_ASKPASS_REQUIRE: 'never',
  DISPLAY: undefined,
  WAYLAND_DISPLAY: undefined,
  GPG_TTY: undefined,
  BROWSER: 'false',
};

/** The credential helpers that only look a secret up, or that obey credential.interactive. */
const NON_PROMPTING_HELPER =
  /^(?:(?:[^!].*git-credential-)?(?:store|cache|osxkeychain|wincred|libsecret|gnome-keyring|manager|manager-core)(?:\.exe)?(?: [^;&|`]*)?|![^;&|`]*\b(?:gh|glab)(?:\.exe)?['"]? auth git-credential|)$/;
const HELPER_KEY = /^credential\.(.*\.)?helper$/;

const OPENSSH = /^\s*(?:(?:[^\s'"=;]*\/)?ssh(?:\.exe)?|(["'])(?:[^"']*[/\\])?ssh(?:\.exe)?\1)(?=\s|$)/;
const UNATTENDED_SSH = [
  'BatchMode=yes',
  'ConnectTimeout=20',
  'ControlMaster=no',
  'AddKeysToAgent=no',
  'UpdateHostKeys=no',
  'ClearAllForwardings=yes',
  'ForwardAgent=no',
  'PermitLocalCommand=no',
];
/** An ssh-agent does not tell which of its keys would prompt. A shared connection may prompt too. */
const KEY_FILES_ONLY = ['IdentityAgent=none', 'PKCS11Provider=none', 'ControlPath=none'];
/** These ssh settings involve another program, to which our options do not apply. */
const OTHER_PROGRAMS = /^(proxyjump|proxycommand|controlpath|pkcs11provider) (?!none$)/m;

/** Whether the user has declared that their credential helpers and ssh setup never prompt. */
export function isTrusted(config: GitConfig): boolean {
  return config.flag(TRUST_LOGIN.toLowerCase()) ?? false;
}

/** Whether a credential helper is configured that the agent will not run. */
export function skipsHelpers(config: GitConfig): boolean {
  return (
    !isTrusted(config) &&
    config.entries.some(([key, value]) => HELPER_KEY.test(key) && !NON_PROMPTING_HELPER.test(value))
  );
}

/** Replaces each credential helper by one that only reads. Otherwise git would erase a password that is refused. */
export function readOnlyHelpers(config: GitConfig): Setting[] {
  const helpers = config.entries
    .filter(([key, value]) => HELPER_KEY.test(key) && (isTrusted(config) || NON_PROMPTING_HELPER.test(value)))
    .map(([key, value]): Setting => {
      const program = isAbsolute(value) ? value : `git credential-${value}`;
      const command = `${value.startsWith('!') ? value.slice(1) : program} get`;
      return [key, value && `!only_get() { test "$1" != get || sh -c ${shellQuoted(command)}; }; only_get`];
    });
  return [['credential.helper', ''], ...helpers];
}

/** The error for a server or an ssh that has refused the other, or undefined for any other `reason`. */
export function sshRefusal(reason: GitFailure, url: string, config: GitConfig): DhtError | undefined {
  const fixable = (cause: string, fix: string): DhtError =>
    new DhtError(reason, `${cause}; ${fix}, then run "git dht prefetch"`, { url });
  if (reason === 'host-key-unknown')
    return fixable(`the host key of ${url} is unknown or has changed`, 'check it with "git fetch"');
  if (reason !== 'ssh-authentication-failed') return undefined;
  const cause = `SSH authentication failed for ${url}: no key works without a prompt`;
  return isTrusted(config)
    ? fixable(cause, 'add one to your ssh-agent')
    : untrustedLogin(`${cause}, and an ssh-agent is not used because it may prompt`, url);
}

/** The arguments that make git run an ssh command with its own shell, as it does for core.sshCommand. */
export function sshAlias(command: string): string[] {
  return ['-c', `alias.dht-ssh=!${command}`, 'dht-ssh'];
}

/** The user's ssh command, with options that keep it from prompting. `repositoryArgs` tell git the repository. */
export async function quietSsh(
  url: string,
  config: GitConfig,
  repositoryArgs: string[],
  signal: AbortSignal,
): Promise<string> {
  const trusted = isTrusted(config);
  const given = config.get('core.sshcommand') ?? 'ssh';
  const program = OPENSSH.exec(given)?.[0];
  if (!program && trusted) return given;
  if (!program) throw untrustedLogin('core.sshCommand is not ssh itself, and such a program may prompt');

  // The first value of an option wins, so ours go before the user's.
  const command = (options: string[]): string =>
    [program, ...options.map((option) => `-o ${shellQuoted(option)}`), given.slice(program.length)].join(' ');
  const options = [...UNATTENDED_SSH, ...(trusted ? [] : KEY_FILES_ONLY)];
  const args = [...repositoryArgs, ...sshAlias(command(options)), '-G', ...sshDestination(url)];
  const limits = { signal, silenceMs: 20_000 };
  const { succeeded, stdout, stderr } = await runDetached(args, { env: NO_PROMPTS, ...limits });
  const [, name, algorithms] = /^(pubkeyaccepted\w+) (\S+)/m.exec(stdout) ?? [];
  if (!succeeded || !name)
    throw new DhtError('internal-error', `ssh cannot read its configuration: ${stderr.trim()}`);
  const other = trusted ? undefined : OTHER_PROGRAMS.exec(stdout)?.[1];
  if (other) throw untrustedLogin(`ssh has a ${other} for this host, which may prompt`);
  // A security key needs a touch, whether it is in a file or in an agent.
  const withoutTouch = algorithms.split(',').filter((algorithm) => !algorithm.includes('sk-'));
  return command([...options, `${name}=${withoutTouch.join(',') || 'ssh-ed25519'}`]);
}

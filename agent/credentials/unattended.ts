// Lets git log in to a remote by the user's configuration, but only in ways that cannot ask anything.
import { isAbsolute } from 'node:path';
import { DhtError } from '../../shared/errors.ts';
import { TRUST_LOGIN } from '../client/plain-api.ts';
import type { GitConfig } from '../git/config.ts';
import { sshDestination } from '../git/transport.ts';
import { runDetached } from '../git/detached.ts';

export type Setting = [key: string, value: string];

const TRUST_ADVICE = `If yours never asks for anything, allow it with: git config ${TRUST_LOGIN} true`;

/** A refusal that the user's trust in their way of logging in may end. */
export class UntrustedLogin extends DhtError {
  constructor(cause: string) {
    super('untrusted-login', `${cause}. ${TRUST_ADVICE}`);
  }
}

/** Takes away the means of asking, beyond those that no git of the agent has. */
export const NO_PROMPTS: NodeJS.ProcessEnv = {
  SSH_ASKPASS: undefined,
  SSH_ASKPASS_REQUIRE: 'never',
  DISPLAY: undefined,
  WAYLAND_DISPLAY: undefined,
  GPG_TTY: undefined,
  BROWSER: 'false',
};

/** The credential helpers that only look a secret up, or that obey credential.interactive. */
const QUIET_HELPER =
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
/** An ssh-agent does not tell which keys need a touch, a confirmation or unlocking. A shared connection may ask too. */
const KEY_FILES_ONLY = ['IdentityAgent=none', 'PKCS11Provider=none', 'ControlPath=none'];
/** These bring in another program, which our options do not reach. */
const OTHER_PROGRAMS = /^(proxyjump|proxycommand|controlpath|pkcs11provider) (?!none$)/m;

const quoted = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

export function isTrusted(config: GitConfig): boolean {
  return config.flag(TRUST_LOGIN.toLowerCase()) ?? false;
}

/** Whether a credential helper is configured that the agent will not run. */
export function skipsHelpers(config: GitConfig): boolean {
  return (
    !isTrusted(config) &&
    config.entries.some(([key, value]) => HELPER_KEY.test(key) && !QUIET_HELPER.test(value))
  );
}

/** Replaces each credential helper by one that only reads. Git would have it erase a password that is refused. */
export function readOnlyHelpers(config: GitConfig): Setting[] {
  const helpers = config.entries
    .filter(([key, value]) => HELPER_KEY.test(key) && (isTrusted(config) || QUIET_HELPER.test(value)))
    .map(([key, value]): Setting => {
      const program = isAbsolute(value) ? value : `git credential-${value}`;
      const command = `${value.startsWith('!') ? value.slice(1) : program} get`;
      return [key, value && `!only_get() { test "$1" != get || sh -c ${quoted(command)}; }; only_get`];
    });
  return [['credential.helper', ''], ...helpers];
}

/** The user's ssh command, with options that keep it from asking. `place` holds git's options for the repository. */
export async function quietSsh(
  url: string,
  config: GitConfig,
  place: string[],
  signal: AbortSignal,
): Promise<string> {
  const trusted = isTrusted(config);
  const given = config.get('core.sshcommand') ?? 'ssh';
  const program = OPENSSH.exec(given)?.[0];
  if (!program && trusted) return given;
  if (!program) throw new UntrustedLogin('core.sshCommand is not ssh itself, and such a program may prompt');

  // The first value of an option wins, so ours go before the user's.
  const command = (options: string[]): string =>
    [program, ...options.map((option) => `-o ${quoted(option)}`), given.slice(program.length)].join(' ');
  const options = [...UNATTENDED_SSH, ...(trusted ? [] : KEY_FILES_ONLY)];
  const alias = ['-c', `alias.dht-ssh=!${command(options)}`, 'dht-ssh'];
  const { succeeded, stdout, stderr } = await runDetached(
    [...place, ...alias, '-G', ...sshDestination(url)],
    {
      env: NO_PROMPTS,
      signal,
      silenceMs: 20_000,
    },
  );
  const [, name, algorithms] = /^(pubkeyaccepted\w+) (\S+)/m.exec(stdout) ?? [];
  if (!succeeded || !name)
    throw new DhtError('internal-error', `ssh cannot read its configuration: ${stderr.trim()}`);
  const other = trusted ? undefined : OTHER_PROGRAMS.exec(stdout)?.[1];
  if (other) throw new UntrustedLogin(`ssh has a ${other} for this host, which may prompt`);
  // A security key wants a touch, whether it is in a file or in an agent.
  const untouched = algorithms.split(',').filter((algorithm) => !algorithm.includes('sk-'));
  return command([...options, `${name}=${untouched.join(',') || 'ssh-ed25519'}`]);
}

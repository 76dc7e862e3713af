// Runs git against a plain remote without any prompt, and turns git's messages into errors with a reason.
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError, type Reason } from '../../../shared/errors.ts';
import { redactUrls, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import {
  isTrusted,
  NO_PROMPTS,
  quietSsh,
  readOnlyHelpers,
  skipsHelpers,
  untrustedLogin,
  type Setting,
} from '../../credentials/unattended.ts';
import type { GitConfig } from '../../git/config.ts';
import type { Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { runDetached, type DetachedOptions } from '../../git/run.ts';
import { transportOf } from '../../git/transport.ts';

/** One remote of a repository, and the configuration that it was read from. */
export interface RemoteContext {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
}

type Extras = { env?: NodeJS.ProcessEnv; settings?: Setting[] };

const NOISE =
  /^(remote: )?([A-Z][a-z]+ [a-z]+: +\d|Total \d)|^Please make sure you have|^and the repository exists/;
const NO_PASSWORD =
  /Authentication failed|could not read (Username|Password)|unable to get password|error: 401/;
const NO_KEY = /Permission denied \(|Too many authentication failures/;
const DENIED = /returned error: 403/;
const NO_REPOSITORY =
  /repository (.* )?not found|does not appear to be a git repository|could not be found|not exported/i;
const UNREACHABLE =
  /unable to (access|connect|look up)|Could not (resolve|read from remote)|Connection (refused|reset|closed|timed out)|hung up|early EOF|RPC failed/;

/** Runs `git ARGS -- REMOTE`. Returns its output, and how long it took. */
export async function runAgainstRemote(
  target: RemoteContext,
  args: string[],
  { settings = [], ...options }: Omit<DetachedOptions, 'env'> & Extras,
): Promise<{ output: ByteString; milliseconds: number }> {
  const { repository, config, remote } = target;
  await repository.checkOwner();
  // A remote's path may be relative.
  const location = ['-C', repository.path, `--git-dir=${repository.gitDir}`];
  const ssh =
    transportOf(remote.url) === 'ssh'
      ? await quietSsh(remote.url, config, location, options.signal)
      : 'false';
  // Unlike -c, the environment takes any key, and other users cannot read it.
  const all = [...readOnlyHelpers(config), ...settings];
  const env: NodeJS.ProcessEnv = {
    ...NO_PROMPTS,
    ...options.env,
    GIT_SSH_COMMAND: ssh,
    // The user's protocol.* settings decide.
    GIT_ALLOW_PROTOCOL: undefined,
    GIT_CONFIG_COUNT: String(all.length),
  };
  for (const [at, [key, value]] of all.entries())
    Object.assign(env, { [`GIT_CONFIG_KEY_${at}`]: key, [`GIT_CONFIG_VALUE_${at}`]: value });
  const started = performance.now();
  const command = [...location, ...args, '--', remote.name];
  const { succeeded, stdout, stderr } = await runDetached(command, { ...options, env });
  if (!succeeded) throw toError(stderr, target);
  return { output: stdout, milliseconds: Math.round(performance.now() - started) };
}

function toError(stderr: string, { config, remote }: RemoteContext): DhtError {
  const url = withoutCredentials(remote.url);
  const error = (reason: Reason, message: string): DhtError => new DhtError(reason, message, { url });
  const fixable = (reason: Reason, cause: string, fix: string): DhtError =>
    error(reason, `${cause}; ${fix}, then run "git dht prefetch"`);
  if (NO_PASSWORD.test(stderr)) {
    const cause = `authentication failed for ${url}`;
    return skipsHelpers(config)
      ? untrustedLogin(`${cause}; the agent does not run a credential helper that may prompt`, url)
      : fixable('authentication-failed', cause, 'store valid credentials with a Git credential helper');
  }
  if (NO_KEY.test(stderr)) {
    const cause = `SSH authentication failed for ${url}: no key works without a prompt`;
    return isTrusted(config)
      ? fixable('ssh-authentication-failed', cause, 'add one to your ssh-agent')
      : untrustedLogin(`${cause}, and an ssh-agent is not used because it may prompt`, url);
  }
  if (stderr.includes('Host key verification failed')) {
    const cause = `the host key of ${url} is unknown or has changed`;
    return fixable('host-key-unknown', cause, 'check it with "git fetch"');
  }

  const lines = stderr.split(/\s*[\r\n]\s*/).filter((line) => line && !NOISE.test(line));
  const cause =
    lines
      .slice(-4)
      .map((line) => redactUrls(line.replace(/^(fatal|error): /, '')))
      .join('; ') || 'git gave no reason';
  if (DENIED.test(stderr)) return error('access-denied', `${url} denies access: ${cause}`);
  if (NO_REPOSITORY.test(stderr))
    return error('repository-not-found', `there is no repository at ${url}, or you may not read it`);
  if (UNREACHABLE.test(stderr)) return error('unreachable', `cannot reach ${url}: ${cause}`);
  return error('git-failed', `git could not fetch from ${url}: ${cause}`);
}

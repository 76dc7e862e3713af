// Has git talk to a plain remote, and says in the agent's terms why that failed.
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import type { GitConfig } from '../../git/config.ts';
import type { Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { transportOf } from '../../git/transport.ts';
import { runDetached, type DetachedOptions } from '../../git/detached.ts';
import {
  isTrusted,
  NO_PROMPTS,
  quietSsh,
  readOnlyHelpers,
  skipsHelpers,
  UntrustedLogin,
  type Setting,
} from '../../credentials/unattended.ts';

export interface PlainRemote {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
}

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
export async function askRemote(
  target: PlainRemote,
  args: string[],
  {
    settings = [],
    ...options
  }: Omit<DetachedOptions, 'env'> & { env?: NodeJS.ProcessEnv; settings?: Setting[] },
): Promise<{ output: ByteString; milliseconds: number }> {
  const { repository, config, remote } = target;
  await repository.checkOwner();
  // A remote's path may be relative.
  const place = ['-C', repository.path, `--git-dir=${repository.gitDir}`];
  const ssh =
    transportOf(remote.url) === 'ssh' ? await quietSsh(remote.url, config, place, options.signal) : 'false';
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
  const { succeeded, stdout, stderr } = await runDetached([...place, ...args, '--', remote.name], {
    ...options,
    env,
  });
  if (!succeeded) throw explain(stderr, target);
  return { output: stdout, milliseconds: Math.round(performance.now() - started) };
}

function explain(stderr: string, { config, remote }: PlainRemote): DhtError {
  const url = withoutCredentials(remote.url);
  const retry = 'then run "git dht prefetch"';
  if (NO_PASSWORD.test(stderr)) {
    const refusal = `${url} needs credentials, and has accepted none`;
    return skipsHelpers(config)
      ? new UntrustedLogin(`${refusal}; the agent does not run a credential helper that may prompt`)
      : new DhtError(
          'authentication-failed',
          `${refusal}; store valid ones with a Git credential helper, ${retry}`,
        );
  }
  if (NO_KEY.test(stderr)) {
    return isTrusted(config)
      ? new DhtError(
          'ssh-authentication-failed',
          `${url} accepts no key that needs neither passphrase nor touch; add one to your ssh-agent, ${retry}`,
        )
      : new UntrustedLogin(
          `${url} accepts no key file without a passphrase, and an ssh-agent is not used, as it may prompt`,
        );
  }
  if (stderr.includes('Host key verification failed'))
    return new DhtError(
      'host-key-unknown',
      `the host key of ${url} is unknown or has changed; check it with "git fetch", ${retry}`,
    );

  const lines = stderr.split(/\s*[\r\n]\s*/).filter((line) => line && !NOISE.test(line));
  const said =
    lines
      .slice(-4)
      .map((line) => line.replace(/^(fatal|error): /, '').replace(/:\/\/[^/\s]*@/g, '://'))
      .join('; ') || 'git gave no reason';
  if (DENIED.test(stderr)) return new DhtError('access-denied', `${url} denies access: ${said}`);
  if (NO_REPOSITORY.test(stderr))
    return new DhtError('repository-not-found', `there is no repository at ${url}, or you may not read it`);
  if (UNREACHABLE.test(stderr)) return new DhtError('unreachable', `cannot reach ${url}: ${said}`);
  return new DhtError('git-failed', `git could not fetch from ${url}: ${said}`);
}

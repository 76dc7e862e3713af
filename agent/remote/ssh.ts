// Reaches a node through the user's own ssh, which carries the same WebSocket as HTTP does.
import { Agent } from 'node:http';
import { Duplex, PassThrough } from 'node:stream';
import type { GitProcess } from '../../platform/spawn-git.ts';
import { LinkedController } from '../../shared/async/signals.ts';
import { ByteReader, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { shellQuoted } from '../../shared/format.ts';
import { gitFailureIn } from '../../shared/git/failure.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import { CONNECT_COMMAND } from '../../shared/rpc/messages.ts';
import { withSshAgents } from '../credentials/ssh-agents.ts';
import { NO_PROMPTS, quietSsh, sshAlias, sshRefusal } from '../credentials/unattended.ts';
import { GitConfig } from '../git/config.ts';
import { sshDestination } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { NO_REPOSITORY, startDetached } from '../git/run.ts';
import { DIRECT } from '../network/settings.ts';
import { advertisedVersions, CONNECT_TIMEOUT_MS, type Endpoint } from './discovery.ts';

/** ssh exits with this status for its own failures, and otherwise with that of the remote command. */
const SSH_FAILED = 255;

/** Starts a program on the server, for the repository at the URL. */
type Start = (program: string, input: string | PassThrough) => GitProcess;

/**
 * Whether the server at an SSH URL says that it is a node. It is asked as git would ask it, so that no other kind of
 * server is sent a command that it does not know.
 */
export async function isClusterOverSsh(url: URL, signal: AbortSignal, gitDir?: string): Promise<boolean> {
  const bounded = new LinkedController(signal);
  const timer = setTimeout(() => bounded.abort(), 2 * CONNECT_TIMEOUT_MS);
  const isNode = await withSsh(url, gitDir, bounded.signal, async (start, config) => {
    const output = outputOf(start('git-upload-pack', '0000'), url, config);
    try {
      return (await advertisedVersions(new ByteReader(output)))?.includes('1') ?? false;
    } finally {
      await output.return(undefined);
    }
  }).catch(() => false);
  clearTimeout(timer);
  bounded.unlink();
  return isNode;
}

/** Calls `upgrade` with an endpoint whose connection is a running ssh. Aborting `signal` ends that ssh. */
export function connectOverSsh<T>(
  url: URL,
  gitDir: string | undefined,
  signal: AbortSignal,
  upgrade: (endpoint: Endpoint) => Promise<T>,
): Promise<T> {
  return withSsh(url, gitDir, signal, (start, config) => {
    const input = new PassThrough();
    const ssh = start(CONNECT_COMMAND, input);
    const output = outputOf(ssh, url, config);
    const stream = new Duplex({
      read() {
        output.next().then(
          ({ value }) => this.push(value ?? null),
          (error: Error) => this.destroy(error),
        );
      },
      write: (data: Buffer, _, done) => input.write(data, done),
      final: (done) => input.end(done),
      destroy(error, done) {
        ssh.stop(error ?? new DhtError('cancelled', 'the connection is no longer needed'));
        done(error);
      },
    });
    const agent = Object.assign(new Agent(), { createConnection: () => stream });
    const connection = { agent, close: () => void stream.destroy() };
    return upgrade({
      url: withoutCredentials(url),
      headers: {},
      missing: false,
      network: DIRECT,
      connection,
    });
  });
}

/** Runs `work` with an ssh that cannot prompt, and again for each other ssh-agent while the server refuses the keys. */
async function withSsh<T>(
  url: URL,
  gitDir: string | undefined,
  signal: AbortSignal,
  work: (start: Start, config: GitConfig) => Promise<T>,
): Promise<T> {
  const repository = await Repository.ifTrusted(gitDir);
  const config = await GitConfig.read(repository);
  checkSettings(config);
  const location = repository ? ['-C', repository.path, `--git-dir=${repository.gitDir}`] : [NO_REPOSITORY];
  const ssh = [...location, ...sshAlias(await quietSsh(url.href, config, location, signal))];
  const args = [...ssh, '-o', 'SendEnv=GIT_PROTOCOL', ...sshDestination(url.href)];
  return withSshAgents(config, (agentEnv) => {
    const env = { ...NO_PROMPTS, ...agentEnv, GIT_PROTOCOL: 'version=2' };
    const start: Start = (program, input) =>
      startDetached([...args, `${program} ${shellQuoted(url.pathname || '/')}`], { env, input, signal });
    return work(start, config);
  });
}

/** Refuses what git would refuse, and programs such as PuTTY's that take other options than OpenSSH. */
function checkSettings(config: GitConfig): void {
  if ((config.get('protocol.ssh.allow') ?? config.get('protocol.allow')) === 'never')
    throw new DhtError('protocol-not-allowed', "git's protocol.allow settings forbid SSH; use an HTTP URL");
  const variant = config.get('ssh.variant') ?? 'auto';
  if (variant === 'ssh' || (variant === 'auto' && !/plink|putty/i.test(config.get('core.sshcommand') ?? '')))
    return;
  throw new DhtError('unsupported-network-setting', 'the agent connects over SSH only with OpenSSH', {
    advice: 'use an HTTP URL',
  });
}

/** Yields what the remote command prints, and then throws if it or ssh has failed. */
async function* outputOf(ssh: GitProcess, target: URL, config: GitConfig): AsyncGenerator<Buffer, undefined> {
  let hasAnswered = false;
  for await (const data of ssh.output()) {
    hasAnswered = true;
    yield data;
  }
  const { exitCode } = ssh.child;
  if (exitCode === 0 && hasAnswered) return;
  const url = withoutCredentials(target);
  const detail = printable(
    ssh.stderr
      .trim()
      .split(/\s*[\r\n]\s*/)
      .at(-1)
      ?.slice(0, 300) || 'ssh gave no reason',
  );
  if (exitCode !== null && exitCode !== SSH_FAILED && !hasAnswered)
    throw new DhtError('not-a-cluster', `${url} is not a repository on a Git DHT cluster: ${detail}`, {
      url,
    });
  throw (
    sshRefusal(gitFailureIn(ssh.stderr), url, config) ??
    new DhtError('unreachable', `cannot reach ${url}: ${detail}`, { url, detail })
  );
}

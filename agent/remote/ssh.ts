// Reaches a node through the user's own ssh, which carries the same WebSocket as HTTP does.
import { Agent } from 'node:http';
import { Duplex, PassThrough } from 'node:stream';
import { GitProcess } from '../../platform/spawn-git.ts';
import { LinkedController } from '../../shared/async/signals.ts';
import { ByteReader, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { shellQuoted } from '../../shared/format.ts';
import { gitFailureIn } from '../../shared/git/failure.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import { CONNECT_COMMAND } from '../../shared/rpc/messages.ts';
import { foregroundEnvironment } from '../client/environment.ts';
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
/** A user may have to confirm the host key and type a passphrase. A node waits as long. */
const PROMPT_TIMEOUT_MS = 120_000;

interface Target {
  url: URL;
  /** The repository whose settings apply. */
  gitDir: string | undefined;
  signal: AbortSignal;
  mayPrompt?: boolean;
}

/** Starts a program on the server, for the repository at the URL. */
type Start = (
  program: string,
  input: string | PassThrough,
) => { ssh: GitProcess; output: AsyncGenerator<Buffer, undefined> };

/**
 * Whether the server at an SSH URL says that it is a node. It is asked as git would ask it, so that no other kind of
 * server is sent a command that it does not know.
 */
export async function isClusterOverSsh(url: URL, signal: AbortSignal, gitDir?: string): Promise<boolean> {
  const bounded = new LinkedController(signal);
  const timer = setTimeout(() => bounded.abort(), 2 * CONNECT_TIMEOUT_MS);
  const isNode = await withSsh({ url, gitDir, signal: bounded.signal }, async (start) => {
    const { output } = start('git-upload-pack', '0000');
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

/** Calls `upgrade` with an endpoint whose connection is a running ssh. Aborting the signal ends that ssh. */
export function connectOverSsh<T>(target: Target, upgrade: (endpoint: Endpoint) => Promise<T>): Promise<T> {
  return withSsh(target, (start) => {
    const input = new PassThrough();
    const { ssh, output } = start(CONNECT_COMMAND, input);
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
    const timeoutMs = target.mayPrompt ? PROMPT_TIMEOUT_MS : undefined;
    const url = withoutCredentials(target.url);
    return upgrade({ url, headers: {}, missing: false, network: DIRECT, connection, timeoutMs });
  });
}

/**
 * Runs `work` with the user's ssh. In the background that ssh cannot prompt, and `work` runs again for each other
 * ssh-agent while the server refuses the keys.
 */
async function withSsh<T>(target: Target, work: (start: Start) => Promise<T>): Promise<T> {
  const { url, gitDir, signal, mayPrompt } = target;
  const repository = await Repository.ifTrusted(gitDir);
  const config = await GitConfig.read(repository);
  const location = repository ? ['-C', repository.path, `--git-dir=${repository.gitDir}`] : [NO_REPOSITORY];
  const { GIT_SSH_COMMAND, GIT_SSH } = mayPrompt ? process.env : ({} as NodeJS.ProcessEnv);
  const own = GIT_SSH_COMMAND ?? config.get('core.sshcommand') ?? (GIT_SSH ? shellQuoted(GIT_SSH) : 'ssh');
  checkSettings(config, own);
  const command = mayPrompt ? own : await quietSsh(url.href, config, location, signal);
  const login = [
    ...location,
    ...sshAlias(command),
    '-o',
    'SendEnv=GIT_PROTOCOL',
    ...sshDestination(url.href),
  ];
  const starter =
    (variables: NodeJS.ProcessEnv): Start =>
    (program, input) => {
      const args = [...login, `${program} ${shellQuoted(url.pathname)}`];
      const options = { env: { ...variables, GIT_PROTOCOL: 'version=2' }, input, signal };
      const ssh = mayPrompt ? new GitProcess(args, options) : startDetached(args, options);
      return { ssh, output: outputOf(ssh, target, config) };
    };
  if (mayPrompt) return work(starter(foregroundEnvironment()));
  return withSshAgents(config, (env) => work(starter({ ...NO_PROMPTS, ...env })));
}

/** Refuses what git would refuse, and programs such as PuTTY's that take other options than OpenSSH. */
function checkSettings(config: GitConfig, command: string): void {
  if ((config.get('protocol.ssh.allow') ?? config.get('protocol.allow')) === 'never')
    throw new DhtError('protocol-not-allowed', "git's protocol.allow settings forbid SSH; use an HTTP URL");
  const variant = config.get('ssh.variant') ?? 'auto';
  if (variant === 'ssh' || (variant === 'auto' && !/(plink|putty)(\.exe)?['"]?( |$)/i.test(command))) return;
  throw new DhtError('unsupported-network-setting', 'git dht connects over SSH only with OpenSSH', {
    advice: 'use an HTTP URL',
  });
}

/** Yields what the remote command prints, and then throws if it or ssh has failed. */
async function* outputOf(
  ssh: GitProcess,
  target: Target,
  config: GitConfig,
): AsyncGenerator<Buffer, undefined> {
  let hasAnswered = false;
  for await (const data of ssh.output()) {
    hasAnswered = true;
    yield data;
  }
  const { exitCode } = ssh.child;
  if (exitCode === 0 && hasAnswered) return;
  const url = withoutCredentials(target.url);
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
  const reason = gitFailureIn(ssh.stderr);
  const refusal = sshRefusal(reason, url, config);
  if (!refusal) throw new DhtError('unreachable', `cannot reach ${url}: ${detail}`, { url, detail });
  // The remedies for the agent do not apply to a command whose ssh could prompt.
  throw target.mayPrompt
    ? new DhtError(reason, `ssh could not sign in to ${url}: ${detail}`, { url })
    : refusal;
}

// Checks that the agent and Git can reach a repository's remotes, and sign in there.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { DhtError } from '../../../shared/errors.ts';
import type { AgentClient } from '../../client/agent-client.ts';
import type { RepositoryStatus } from '../../client/api.ts';
import { NO_PASSWORD_PROMPTS } from '../../client/environment.ts';
import { clusterUrl, withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { sourceUrl, type Remote } from '../../git/remotes.ts';
import { mismatch } from '../../git/upstream-url.ts';
import { ok, problem, warning, type Finding } from './finding.ts';

const GIT_TIMEOUT_MS = 30_000;
const REFUSED =
  /Authentication failed|could not read (Username|Password)|Permission denied|error: 40[137]|Host key/i;
const NO_PROMPTS = {
  ...NO_PASSWORD_PROMPTS,
  SSH_ASKPASS_REQUIRE: 'never',
  LANGUAGE: 'en',
};

export interface Examination {
  client: AgentClient;
  /** Of the repository whose settings apply. */
  path?: string;
  signal: AbortSignal;
}

export function checkRegistration(path: string, status: RepositoryStatus | undefined): Finding[] {
  if (!status) return [warning('repository', `${path} is not registered`, 'run "git dht register"')];
  if (status.paused) return [warning('repository', `${path} is paused`, 'run "git dht resume"')];
  const fix = 'remove the cause, then run "git dht prefetch"';
  const troubles = status.remotes.flatMap(({ name, state, pausedBy, message, problems }) => [
    ...(state === 'error' || pausedBy
      ? [problem('repository', `${name} is not prefetched: ${message}`, fix)]
      : []),
    ...problems.slice(0, 1).map(({ ref, message }) => warning('repository', `${ref}: ${message}`, fix)),
  ]);
  return [ok('repository', `${path} is registered`), ...troubles];
}

export async function checkRemote(remote: Remote, examination: Examination): Promise<Finding[]> {
  const { name, url, via } = remote;
  const findings = await checkCluster(sourceUrl(remote), examination, via ? remote : undefined);
  if (!via) return findings ?? checkWithGit(name, url, examination);
  const fix = 'run "git dht register --via URL" with the right URL';
  return [
    ...(findings ?? [problem('mirror', `the agent cannot use ${withoutCredentials(via)} as a cluster`, fix)]),
    ...(await checkWithGit(name, url, examination)),
  ];
}

export async function checkUrl(url: string, examination: Examination): Promise<Finding[]> {
  return (await checkCluster(url, examination)) ?? checkWithGit(url, url, examination);
}

function reached(url: string, how: string): Finding[] {
  return [ok('connection', `${url} answers ${how}`), ok('credentials', `${url} lets you read`)];
}

/** Undefined if it is not a cluster. It is the mirror of `followed`, if that is given. */
async function checkCluster(
  url: string,
  { client, path, signal }: Examination,
  followed?: Remote,
): Promise<Finding[] | undefined> {
  const name = withoutCredentials(url);
  try {
    const { upstream, proxy, unverified } = await client.call('checkConnection', { url, path }, { signal });
    const findings = reached(name, proxy ? `the agent, through ${proxy}` : 'the agent');
    if (unverified) {
      const fix = 'unset http.sslVerify and GIT_SSL_NO_VERIFY, and name its authority in http.sslCAInfo';
      findings.push(warning('connection', `the certificate of ${name} is not checked`, fix));
    }
    const doubt = followed && mismatch(clusterUrl(url)!, upstream, followed);
    if (doubt)
      findings.push(warning('mirror', doubt, 'run "git dht register --via URL" with its own mirror'));
    return findings;
  } catch (error) {
    signal.throwIfAborted();
    const { code, message } = DhtError.from(error);
    if (code === 'UNSUPPORTED') return undefined;
    const [, cause = message, advice] = /^(.*); (.*)$/s.exec(message) ?? [];
    if (code === 'UNAUTHENTICATED' || code === 'FORBIDDEN')
      return [problem('credentials', cause, advice ?? 'ask for a token that may read it')];
    const usual =
      code === 'NOT_FOUND'
        ? 'check the URL, and that you may read it'
        : 'check the URL, the network and http.proxy';
    return [problem('connection', cause, advice ?? usual)];
  }
}

async function checkWithGit(target: string, url: string, { path, signal }: Examination): Promise<Finding[]> {
  const name = withoutCredentials(url);
  const child = spawn('git', ['ls-remote', '--', target, 'HEAD'], {
    cwd: path,
    env: { ...process.env, ...NO_PROMPTS },
    stdio: ['ignore', 'ignore', 'pipe'],
    // Without a terminal, as for the agent, ssh cannot ask.
    detached: process.platform !== 'win32',
    windowsHide: true,
  });
  const stop = (): void => {
    try {
      process.kill(-child.pid!);
    } catch {
      child.kill();
    }
  };
  const timer = setTimeout(stop, GIT_TIMEOUT_MS);
  signal.addEventListener('abort', stop);
  let said = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => (said = (said + text).slice(0, 2000)));
  const [status] = (await once(child, 'close').finally(() => clearTimeout(timer))) as [number | null];
  signal.removeEventListener('abort', stop);
  if (signal.aborted) throw new DhtError('cancelled', 'the check was cancelled');
  if (status === 0) return reached(name, 'Git');
  const lines = said.split(/[\r\n]+/).filter((line) => line && !/^(warning|hint):/i.test(line));
  const refusal = lines.find((line) => REFUSED.test(line));
  const cause = `${name}: ${withoutCredentials(refusal ?? lines.at(0) ?? 'it does not answer').replace(/^fatal: /, '')}`;
  if (!refusal) return [problem('connection', cause, 'check the URL, the network and any proxy')];
  const fix = clusterUrl(url)
    ? 'set a Git credential helper, and run "git fetch" once to store a valid token'
    : 'run "git fetch" once to accept the host key, and add your key to ssh-agent';
  return [problem('credentials', cause, fix)];
}

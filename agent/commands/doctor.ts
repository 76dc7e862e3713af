// The checks of `git dht doctor`: what is installed on this machine, and whether remotes can be reached and read.
import { execGit, GitProcess } from '../../platform/spawn-git.ts';
import { DhtError, hasReason, type Failure } from '../../shared/errors.ts';
import { gitFailureIn, type GitFailure } from '../../shared/git/failure.ts';
import { clusterUrl, withoutCredentials } from '../../shared/protocol/git-url.ts';
import { VERSION } from '../../shared/version.ts';
import type { AgentClient } from '../client/agent-client.ts';
import { TRUST_LOGIN, type AgentInfo, type RepositoryStatus } from '../client/api.ts';
import { networkDigests, noPasswordPrompts } from '../client/environment.ts';
import { sourceUrl, type Remote } from '../git/remotes.ts';
import { mismatch } from '../git/upstream-url.ts';
import { parseGitVersion } from './git-version.ts';
import { AFTER_FAILED_VERIFICATION, verificationText, warningText } from './status-text.ts';

/** The reason and data of the error behind a finding, if there is one. */
type Cause = Pick<Failure, 'reason' | 'data'>;

export interface Finding extends Cause {
  /** What was checked: `git`, `helper`, `agent`, `repository`, `verification`, `connection`, `credentials` or `mirror`. */
  check: string;
  state: 'ok' | 'warning' | 'problem';
  message: string;
  /** What the user should do. Absent if the state is `ok`. */
  fix?: string;
}

interface CheckContext {
  client: AgentClient;
  /** The path of the repository whose settings apply. */
  path?: string;
  signal: AbortSignal;
}

const GIT_TIMEOUT_MS = 30_000;
const RESTART = 'run "git dht agent stop", then "git dht agent start"';
const CHANGE_MIRROR = 'run "git dht register --via URL" with the URL of a mirror of this remote';
const STORE_TOKEN = 'set a Git credential helper, and run "git fetch" once to store a valid token';
const WARNING_FIXES: Record<string, string> = {
  mirror: 'ask an admin to run "git dht repo mirror" again, with the right URL and credentials',
  'mirror-refs': 'fetch those refs from the host, or ask an admin to remove the cause',
  maintenance:
    'ask an admin to remove the cause, and to run the job again with "git dht repo repack", "gc" or "scrub"',
  scrub: 'ask the operator to restore the damaged files from a backup',
  stale:
    'wait until the home region is back; if it is lost for good, ask an admin to run "git dht repo move --force"',
  lfs: 'remove the cause, then run "git dht prefetch"',
  'lfs-limit': 'pull as usual, or raise the limit',
  'no-refs': 'use an ordinary clone to see what is incoming',
};
const REFUSALS: GitFailure[] = [
  'authentication-failed',
  'ssh-authentication-failed',
  'host-key-unknown',
  'access-denied',
];

const ok = (check: string, message: string): Finding => ({ check, state: 'ok', message });

function warning(check: string, message: string, fix: string): Finding {
  return { check, state: 'warning', message, fix };
}

export function problem(check: string, message: string, fix: string, { reason, data }: Cause = {}): Finding {
  return { check, state: 'problem', message, fix, reason, data };
}

/** All that git prints, or nothing if it does not run. */
async function gitOutput(command: string): Promise<string> {
  const result = await execGit([command], { signal: AbortSignal.timeout(GIT_TIMEOUT_MS) }).catch(() => {});
  return result ? (result.stdout.toString() + result.stderr).trim() : '';
}

export async function checkGit(): Promise<Finding> {
  const { version, supported } = parseGitVersion(await gitOutput('--version')) ?? {};
  const fix = 'install Git 2.39 or later, and put it on PATH';
  if (!version) return problem('git', 'git does not run', fix);
  return supported ? ok('git', version) : problem('git', `${version} is too old`, fix);
}

/** Checks the remote helper, which is `needed` only by a `dht::` remote. */
export async function checkHelper(needed: boolean): Promise<Finding> {
  // Without arguments the helper prints its usage and starts nothing.
  if ((await gitOutput('remote-dht')).includes('dht::')) return ok('helper', 'Git finds git-remote-dht');
  return (needed ? problem : warning)(
    'helper',
    'Git cannot run git-remote-dht, which dht:: remotes need',
    "install Git DHT's commands as its README says and put them on PATH, or in VS Code set gitDht.addCommandsToPath",
  );
}

export function checkAgent({ pid, version, network = {} }: AgentInfo, justStarted: boolean): Finding[] {
  const enable = 'to start it at login, run "git dht agent enable"';
  const running = justStarted
    ? warning('agent', 'it was not running, and has been started', enable)
    : ok('agent', `running with pid ${pid}`);
  if (version !== VERSION)
    return [running, problem('agent', `it is version ${version}, but this command is ${VERSION}`, RESTART)];
  const own = networkDigests();
  const differing = Object.keys({ ...own, ...network }).filter((name) => own[name] !== network[name]);
  if (differing.length === 0) return [running];
  const message = `it was started with another value of ${differing.join(', ')} than this shell has`;
  return [running, warning('agent', message, RESTART)];
}

export function checkRegistration(path: string, status: RepositoryStatus | undefined): Finding[] {
  if (!status) return [warning('repository', `${path} is not registered`, 'run "git dht register"')];
  if (status.paused) return [warning('repository', `${path} is paused`, 'run "git dht resume"')];
  const fix = 'remove the cause, then run "git dht prefetch"';
  const findings = [ok('repository', `${path} is registered`)];
  for (const remote of status.remotes) {
    if (remote.state === 'error' || remote.pausedBy)
      findings.push(
        problem('repository', `${remote.name} is not prefetched: ${remote.message}`, fix, remote),
      );
    for (const each of remote.warnings ?? []) {
      // The checks of the connection find the causes of the others.
      if (!Object.hasOwn(WARNING_FIXES, each.kind)) continue;
      const check = each.kind.startsWith('mirror') ? 'mirror' : 'repository';
      findings.push(warning(check, `${remote.name}: ${warningText(each)}`, WARNING_FIXES[each.kind]));
    }
    const first = remote.problems.at(0);
    if (first) findings.push(warning('repository', `${first.ref}: ${first.message}`, fix));
  }
  return findings;
}

/** A clone that git has verified has no finding. */
export function checkVerification({ path, verification }: RepositoryStatus): Finding[] {
  if (!verification) return [];
  const message = `${path}: ${verificationText(verification)}`;
  if (verification.state === 'failed')
    return [problem('verification', message, AFTER_FAILED_VERIFICATION, verification)];
  const fix = verification.message
    ? `remove the cause; to try again at once, ${RESTART}`
    : 'leave the agent running';
  return [warning('verification', message, fix)];
}

export async function checkRemote(remote: Remote, context: CheckContext): Promise<Finding[]> {
  const { name, url, via } = remote;
  const findings = await checkCluster(sourceUrl(remote), context, via ? remote : undefined);
  if (!via) return findings ?? checkWithGit(name, url, context);
  const message = `the agent cannot use ${withoutCredentials(via)} as a cluster`;
  const unusable = problem('mirror', message, CHANGE_MIRROR);
  return [...(findings ?? [unusable]), ...(await checkWithGit(name, url, context))];
}

export async function checkUrl(url: string, context: CheckContext): Promise<Finding[]> {
  return (await checkCluster(url, context)) ?? checkWithGit(url, url, context);
}

function reachable(url: string, whom: string): Finding[] {
  return [ok('connection', `${url} answers ${whom}`), ok('credentials', `${url} lets you read`)];
}

/** Returns undefined if `url` is not a cluster. If `mirrored` is given, `url` must be a mirror of that remote. */
async function checkCluster(
  url: string,
  { client, path, signal }: CheckContext,
  mirrored?: Remote,
): Promise<Finding[] | undefined> {
  const name = withoutCredentials(url);
  try {
    const { upstream, proxy, unverified } = await client.call('checkConnection', { url, path }, { signal });
    const findings = reachable(name, proxy ? `the agent, through ${proxy}` : 'the agent');
    if (unverified) {
      const fix = 'unset http.sslVerify and GIT_SSL_NO_VERIFY, and name its CA in http.sslCAInfo';
      findings.push(warning('connection', `the certificate of ${name} is not checked`, fix));
    }
    const wrongUpstream = mirrored && mismatch(clusterUrl(url)!, upstream, mirrored);
    if (wrongUpstream) findings.push(warning('mirror', wrongUpstream, CHANGE_MIRROR));
    return findings;
  } catch (error) {
    signal.throwIfAborted();
    const failure = DhtError.from(error);
    if (hasReason(failure, 'websocket-blocked')) return [{ ...connectionProblem(failure), state: 'warning' }];
    return failure.code === 'UNSUPPORTED' ? undefined : [connectionProblem(failure)];
  }
}

function connectionProblem(failure: Failure): Finding {
  const { code, reason, data, message } = failure;
  // An agent of the first release sends no reason or data. Its advice is what follows the last semicolon.
  const advice = reason ? data?.advice?.toString() : /^.*; (.*)$/s.exec(message)?.[1];
  const cause = advice ? message.replace(`; ${advice}`, '') : message;
  if (code === 'UNAUTHENTICATED' || code === 'FORBIDDEN') {
    let fix = reason === 'authentication-failed' ? STORE_TOKEN : 'ask for a token that may read it';
    if (reason === 'untrusted-login')
      fix = `store the token with a helper that never prompts, or set ${TRUST_LOGIN}`;
    return problem('credentials', cause, advice ?? fix, failure);
  }
  const fix =
    code === 'NOT_FOUND'
      ? 'check the URL, and that you may read it'
      : 'check the URL, the network and http.proxy';
  return problem('connection', cause, advice ?? fix, failure);
}

async function checkWithGit(target: string, url: string, { path, signal }: CheckContext): Promise<Finding[]> {
  const name = withoutCredentials(url);
  const git = new GitProcess(['ls-remote', '--', target, 'HEAD'], {
    cwd: path,
    env: { ...process.env, ...noPasswordPrompts(), SSH_ASKPASS_REQUIRE: 'never', LANGUAGE: 'en' },
    stdio: ['ignore', 'ignore', 'pipe'],
    // Like the agent's git, this one has no terminal, so ssh cannot prompt.
    group: 'own',
    signal,
  });
  const timer = setTimeout(() => git.stop(new DhtError('timed-out', 'git timed out')), GIT_TIMEOUT_MS);
  await git.wait().catch(() => {});
  clearTimeout(timer);
  if (signal.aborted) throw new DhtError('cancelled', 'the check was cancelled');
  if (git.child.exitCode === 0) return reachable(name, 'Git');
  const lines = git.stderr.split(/[\r\n]+/).filter((line) => line && !/^(warning|hint):/i.test(line));
  const refusal = lines.find((line) => REFUSALS.includes(gitFailureIn(line)));
  const cause = `${name}: ${withoutCredentials(refusal ?? lines.at(0) ?? 'it does not answer').replace(/^fatal: /, '')}`;
  if (!refusal) return [problem('connection', cause, 'check the URL, the network and any proxy')];
  const fix = clusterUrl(url)
    ? STORE_TOKEN
    : 'run "git fetch" once to accept the host key, and add your key to ssh-agent';
  return [problem('credentials', cause, fix)];
}

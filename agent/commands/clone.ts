// The part of a clone that runs in the user's own process: the checkout, and `git clone` where the agent cannot clone.
import type { StdioOptions } from 'node:child_process';
import { realpath } from 'node:fs/promises';
import { execGit, type GitProcessOptions, type GitResult } from '../../platform/spawn-git.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { clusterUrl, redactUrls } from '../../shared/protocol/git-url.ts';
import type { AgentClient, CallOptions } from '../client/agent-client.ts';
import type { CloneResult, Params } from '../client/api.ts';
import { foregroundEnvironment } from '../client/environment.ts';
import { checkCloneTarget } from '../git/clone-target.ts';
import { parseProgress } from '../git/run.ts';
import { isFitForRemote } from '../git/upstream-url.ts';

export interface CloneOptions extends CallOptions {
  /** Lets the checkout's filters and hooks use this process's terminal. */
  terminal?: boolean;
}

/** Has the agent clone, then checks out in this process, so that filters and hooks get the user's environment. */
export async function cloneRepository(
  client: AgentClient,
  params: Params<'clone'>,
  options: CloneOptions = {},
): Promise<CloneResult> {
  const undo = await checkCloneTarget(params.path);
  let started = false;
  let result: CloneResult;
  try {
    result = await client.call('clone', params, {
      signal: options.signal,
      onProgress(progress) {
        started = true;
        options.onProgress?.(progress);
      },
    });
  } catch (error) {
    // Git itself clones what the agent does not support. On a terminal it can also prompt for a missing password.
    const canPrompt = options.terminal === true && process.stdin.isTTY;
    if (!started && (hasCode(error, 'UNSUPPORTED') || (canPrompt && hasCode(error, 'UNAUTHENTICATED')))) {
      const cloned = await cloneWithGit(client, params, options);
      if (hasCode(error, 'UNAUTHENTICATED'))
        cloned.mirror = await pointAtUpstream(client, params, options.signal);
      return cloned;
    }
    // The agent reports progress only once it has claimed the folder, and cleans up by itself unless it has died.
    if (started && !client.connected) await undo();
    throw error;
  }
  if (params.bare || !result.head) return result;

  const stdio: StdioOptions = options.terminal ? 'inherit' : ['ignore', 'ignore', 'pipe'];
  const io = { stdio, signal: options.signal };
  const retry = 'git restore --source=HEAD --staged --worktree :/';
  const checkout = ['read-tree', '--reset', '-u', 'HEAD'];
  await runInClone(params.path, checkout, `its checkout failed; retry there with: ${retry}`, io);
  const hookArguments = ['0'.repeat(result.head.length), result.head, '1'];
  const hook = ['hook', 'run', '--ignore-missing', 'post-checkout', '--', ...hookArguments];
  await runInClone(params.path, hook, 'its post-checkout hook failed', io);
  return result;
}

/** Tells the user where the remote of a mirror's clone points. */
export function mirrorNote({ upstream, remote }: NonNullable<CloneResult['mirror']>): string {
  return remote
    ? `This is a mirror, so ${remote} is ${upstream}, which Git fetches from and pushes to.`
    : `This is a mirror of ${upstream}, which is not an HTTPS or SSH URL. The remote is the mirror, which takes no pushes.`;
}

/** Clones with git itself, in this process, where git may prompt for credentials. Then registers the clone. */
async function cloneWithGit(
  client: AgentClient,
  { url, path, bare }: Params<'clone'>,
  { terminal, signal, onProgress }: CloneOptions,
): Promise<CloneResult> {
  const env = { ...foregroundEnvironment(), LANGUAGE: 'en', ...(!terminal && { GIT_TERMINAL_PROMPT: '0' }) };
  // After an abort, git removes the folder before it exits.
  const { status, stderr } = await tryGit(
    ['clone', '--progress', ...(bare ? ['--bare'] : []), '--', url, path],
    {
      env,
      stdio: [terminal ? 'inherit' : 'ignore', 'ignore', 'pipe'],
      signal,
      onStderr: (text) => parseProgress(text).forEach((progress) => onProgress?.(progress)),
    },
  );
  if (status !== 0) {
    if (signal?.aborted) throw new DhtError('cancelled', 'the clone was cancelled');
    const lines = stderr
      .split(/\s*[\r\n]/)
      .filter((line) => line && !/^Cloning into|: +\d+%? ?[(,]/.test(line));
    const cause = redactUrls(lines.slice(-6).join('\n'));
    const reason = /Authentication failed|could not read Username/.test(stderr)
      ? 'authentication-failed'
      : 'git-failed';
    throw new DhtError(reason, `git clone failed: ${cause}`);
  }

  // The new repository must not inherit the settings of a deleted one that was registered at this path.
  await client.call('unregister', { path: await realpath(path) }).catch(() => {});
  const { gitDir } = await client.call('register', { path }, { signal }).catch((cause: unknown) => {
    const error = DhtError.from(cause);
    throw error.withMessage(`${path} was cloned, but is not prefetched: ${error.message}`);
  });
  const head = await tryGit([`--git-dir=${gitDir}`, 'rev-parse', '--verify', '--quiet', 'HEAD'], { env });
  const empty = stderr.includes('cloned an empty repository');
  return { gitDir, head: head.stdout.toString().trim() || undefined, empty };
}

/** If git itself has cloned a mirror, points the remote at the mirror's upstream, as the agent's own clone would. */
async function pointAtUpstream(
  client: AgentClient,
  { url, path }: Params<'clone'>,
  signal?: AbortSignal,
): Promise<CloneResult['mirror']> {
  const remote = (await client.call('status', { path })).repositories[0].remotes.at(0);
  const address = remote && !remote.plain && clusterUrl(remote.url);
  if (!remote || !address) return undefined;
  const { upstream } = await client
    .call('checkConnection', { url: remote.url, path }, { signal })
    .catch(() => ({ upstream: '' }));
  if (!isFitForRemote(upstream, address)) return upstream ? { upstream } : undefined;
  for (const [key, value] of Object.entries({ dhtVia: url, url: upstream })) {
    const setting = `remote.${remote.name}.${key}`;
    await runInClone(path, ['config', '--', setting, value], `${setting} could not be set`);
  }
  return { upstream, remote: remote.name };
}

/** Runs git in the new clone. If git fails, the error says that `path` was cloned, but `failure`. */
async function runInClone(
  path: string,
  args: string[],
  failure: string,
  options?: GitProcessOptions,
): Promise<void> {
  const { status, stderr } = await tryGit(args, { cwd: path, env: foregroundEnvironment(), ...options });
  if (status === 0) return;
  const message = `${path} was cloned, but ${failure}\n${stderr.slice(-2000)}`.trim();
  throw new DhtError(options?.signal?.aborted ? 'cancelled' : 'git-failed', message, { path });
}

/** Treats a git that was aborted or could not start like one that failed. */
function tryGit(args: string[], options: GitProcessOptions): Promise<GitResult> {
  const failed = ({ message }: Error): GitResult => ({ status: null, stdout: Buffer.of(), stderr: message });
  return execGit(args, options).catch(failed);
}

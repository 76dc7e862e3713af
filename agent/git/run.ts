// Runs git on the agent's behalf: without hooks, prompts or the variables of the command that started the agent.
import { devNull } from 'node:os';
import { GitProcess, type GitProcessOptions } from '../../platform/spawn-git.ts';
import { fromByteString, toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { Progress } from '../client/api.ts';
import { backgroundEnvironment, NO_PASSWORD_PROMPTS } from '../client/environment.ts';
import { MAX_REFS } from './limits.ts';

export interface GitOptions {
  input?: ByteString | AsyncIterable<Buffer>;
  signal?: AbortSignal;
  env?: NodeJS.ProcessEnv;
  onStderr?: (text: string) => void;
  /** An exit status besides 0 that means success. */
  alsoSuccess?: number;
}

/** The agent must not cause a hook, a file system monitor or a prompt to run. */
const UNATTENDED = [`core.hooksPath=${devNull}`, 'core.fsmonitor=false', 'credential.interactive=false'];

const ENVIRONMENT = {
  ...backgroundEnvironment(),
  GIT_OPTIONAL_LOCKS: '0',
  ...NO_PASSWORD_PROMPTS,
  GIT_NO_REPLACE_OBJECTS: '1',
  // A partial clone must not fetch missing objects by itself. Only newer versions of Git know the first variable.
  GIT_NO_LAZY_FETCH: '1',
  GIT_ALLOW_PROTOCOL: 'none',
  // The agent parses git's progress and some of its errors.
  LANGUAGE: 'en',
};

const PROGRESS_LINE = /^[\w ]+: +\d+% \(|^completed with /;

/** Starts git with the agent's settings and environment, to which `options.env` adds. */
function startGit(args: string[], options: GitProcessOptions): GitProcess {
  const settings = UNATTENDED.flatMap((setting) => ['-c', setting]);
  return new GitProcess([...settings, ...args], { ...options, env: { ...ENVIRONMENT, ...options.env } });
}

/**
 * Runs git, which must succeed, and yields its output. The process is gone when the iteration ends, however it
 * ends. If the agent is killed, git meets the end of its input or a broken pipe, and exits by itself.
 */
export async function* streamGit(args: string[], options: GitOptions = {}): AsyncGenerator<Buffer> {
  const { input, signal, env, onStderr, alsoSuccess } = options;
  const bytes = typeof input === 'string' ? fromByteString(input) : input;
  const git = startGit(args, { input: bytes, signal, env, onStderr });
  try {
    yield* git.output();
  } catch (error) {
    if (!hasReason(error, 'git-not-found')) throw error;
    throw new DhtError('git-not-found', "git is not on the agent's PATH");
  }
  const { exitCode, signalCode } = git.child;
  if (exitCode === 0 || exitCode === alsoSuccess) return;
  const lines = git.stderr.split(/[\r\n]\s*/).filter((line) => line && !PROGRESS_LINE.test(line));
  const cause = lines.join('\n') || `it ended with ${exitCode ?? signalCode}`;
  const command = args.find((arg, at) => !arg.startsWith('-') && !/^-[cC]$/.test(args[at - 1] ?? '')) ?? '';
  throw new DhtError('git-failed', `git ${command} failed: ${cause}`, { command });
}

/** Runs git, which must succeed, and returns its output. */
export async function runGit(args: string[], options?: GitOptions): Promise<ByteString> {
  const parts: Buffer[] = [];
  for await (const part of streamGit(args, options)) parts.push(part);
  return toByteString(Buffer.concat(parts));
}

export interface DetachedOptions extends Pick<GitOptions, 'onStderr'> {
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
  /** Git is stopped after this long without output. */
  silenceMs: number;
  input?: string;
}

/**
 * Runs a git command that uses the network, and so may start ssh or hang. It has no terminal. When this ends, however
 * it ends, git and all that it started are gone.
 */
export async function runDetached(
  args: string[],
  { silenceMs, ...options }: DetachedOptions,
): Promise<{ succeeded: boolean; stdout: ByteString; stderr: string }> {
  const git = startGit(args, { ...options, group: 'guarded' });
  const timer = setTimeout(() => {
    const message = `timed out after ${silenceMs / 1000} s: the remote has been silent`;
    git.stop(new DhtError('timed-out', message, { timeoutMs: silenceMs }));
  }, silenceMs);
  let bytes = 0;
  git.child.stderr?.on('data', () => timer.refresh());
  git.child.stdout?.on('data', (part: Buffer) => {
    timer.refresh();
    bytes += part.length;
    // A parsed ref takes about four times as much memory as its line.
    if (4 * bytes > MAX_REFS.bytes) git.stop(MAX_REFS.refusal("the remote's list of refs exceeds"));
  });
  const { status, stdout, stderr } = await git.result().finally(() => clearTimeout(timer));
  return { succeeded: status === 0, stdout: toByteString(stdout), stderr };
}

export function toLines(items: Iterable<string>): ByteString {
  return [...items].map((item) => `${item}\n`).join('');
}

export function fromLines(output: ByteString): ByteString[] {
  return output.split('\n').filter(Boolean);
}

/** Parses the progress lines in a piece of git's standard error, such as `Receiving objects:  50% (1/2)`. */
export function parseProgress(stderr: string): Progress[] {
  const matches = [...stderr.matchAll(/([A-Z][a-z]+ [a-z]+): +\d+% \((\d+)\/(\d+)\)/g)];
  return matches.map(([, phase, done, total]) => ({ phase, done: Number(done), total: Number(total) }));
}

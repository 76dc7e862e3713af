// Runs git on the agent's behalf: without hooks, prompts or the variables that tie a command to one repository.
import { GitProcess, type GitProcessOptions } from '../../platform/spawn-git.ts';
import { system } from '../../platform/system.ts';
import { fromByteString, toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { Progress } from '../client/api.ts';
import { foregroundEnvironment, noPasswordPrompts, settingVariables } from '../client/environment.ts';
import type { Setting } from '../client/environment.ts';
import { MAX_REFS } from './limits.ts';

export interface GitOptions {
  input?: ByteString | AsyncIterable<Buffer>;
  signal?: AbortSignal;
  env?: NodeJS.ProcessEnv;
  onStderr?: (text: string) => void;
  /** Git settings for this command alone. */
  settings?: Setting[];
  /** An exit status besides 0 that means success. */
  alsoSuccess?: number;
}

/** The agent must not cause a hook, a file system monitor or a prompt to run. */
const UNATTENDED = [
  `core.hooksPath=${system.absentPath}`,
  'core.fsmonitor=false',
  'credential.interactive=false',
];
/** The hooks that any configuration has named. Since Git 2.54 such a hook runs whatever core.hooksPath says. */
const configuredHooks = new Set<string>();

const ENVIRONMENT = {
  GIT_OPTIONAL_LOCKS: '0',
  ...noPasswordPrompts(),
  GIT_NO_REPLACE_OBJECTS: '1',
  // A partial clone must not fetch missing objects by itself. Only newer versions of Git know the first variable.
  GIT_NO_LAZY_FETCH: '1',
  GIT_ALLOW_PROTOCOL: 'none',
  // The agent parses git's progress and some of its errors.
  LANGUAGE: 'en',
};

/** It is read at the first command, by when the agent has dropped the variables of whatever started it. */
let inherited: NodeJS.ProcessEnv | undefined;

const PROGRESS_LINE = /^[\w ]+: +\d+% \(|^completed with /;

/** Keeps the hook `hook.NAME.*` from running in any later command. Git has no setting that turns off all such hooks. */
export function disableHook(name: string): void {
  configuredHooks.add(name);
}

/** The argument that gives git no repository, whatever folder it runs in. */
export const NO_REPOSITORY = `--git-dir=${system.absentGitDir}`;

/** Starts git with the agent's settings and environment, to which `options` add. */
function startGit(args: string[], options: GitProcessOptions & Pick<GitOptions, 'settings'>): GitProcess {
  const env = { ...(inherited ??= foregroundEnvironment()), ...ENVIRONMENT, ...options.env };
  const hooks = [...configuredHooks].map((name): Setting => [`hook.${name}.enabled`, 'false']);
  Object.assign(env, settingVariables([...hooks, ...(options.settings ?? [])], env));
  return new GitProcess([...UNATTENDED.flatMap((setting) => ['-c', setting]), ...args], { ...options, env });
}

/**
 * Runs git, which must succeed, and yields its output. The process is gone when the iteration ends, however it
 * ends. If the agent is killed, git meets the end of its input or a broken pipe, and exits by itself.
 */
export async function* streamGit(args: string[], options: GitOptions = {}): AsyncGenerator<Buffer> {
  const { input, signal, env, settings, onStderr, alsoSuccess } = options;
  const bytes = typeof input === 'string' ? fromByteString(input) : input;
  const git = startGit(args, { input: bytes, signal, env, settings, onStderr });
  try {
    yield* git.output();
  } catch (error) {
    if (!hasReason(error, 'git-not-found')) throw error;
    throw new DhtError('git-not-found', "git is not on the agent's PATH; install Git 2.39 or later");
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

export interface DetachedOptions
  extends Pick<GitOptions, 'onStderr' | 'settings'>, Pick<GitProcessOptions, 'maxStderr'> {
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
  /** Git is stopped after this long without output. */
  silenceMs: number;
  input?: string;
}

/** Starts a git command that may start ssh. It has no terminal, and all that it starts ends when it does. */
export function startDetached(
  args: string[],
  options: GitProcessOptions & Pick<GitOptions, 'settings'>,
): GitProcess {
  return startGit(args, { ...options, group: 'guarded' });
}

/**
 * Runs a git command that uses the network, and so may start ssh or hang. It has no terminal. When this ends, however
 * it ends, git and all that it started are gone.
 */
export async function runDetached(
  args: string[],
  { silenceMs, ...options }: DetachedOptions,
): Promise<{ succeeded: boolean; stdout: ByteString; stderr: string }> {
  const git = startDetached(args, options);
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

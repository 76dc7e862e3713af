import { spawn } from 'node:child_process';
import { devNull } from 'node:os';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { fromByteString, toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { backgroundEnvironment, NO_PASSWORD_PROMPTS } from '../client/environment.ts';

export interface GitOptions {
  input?: ByteString | AsyncIterable<Buffer>;
  signal?: AbortSignal;
  env?: NodeJS.ProcessEnv;
  /** Is given standard error as it comes. */
  onStderr?: (text: string) => void;
  /** An exit status beside 0 that means success. */
  alsoSuccess?: number;
}

/** No hook, monitor or prompt may run on the agent's account. */
export const UNATTENDED = [
  `core.hooksPath=${devNull}`,
  'core.fsmonitor=false',
  'credential.interactive=false',
].flatMap((setting) => ['-c', setting]);

export const ENVIRONMENT = {
  ...backgroundEnvironment(),
  GIT_OPTIONAL_LOCKS: '0',
  ...NO_PASSWORD_PROMPTS,
  GIT_NO_REPLACE_OBJECTS: '1',
  // A partial clone must not fetch behind the agent's back. Only newer versions of Git know the first.
  GIT_NO_LAZY_FETCH: '1',
  GIT_ALLOW_PROTOCOL: 'none',
  // Its progress and some of its errors are parsed.
  LANGUAGE: 'en',
};

const PROGRESS_LINE = /^[\w ]+: +\d+% \(|^completed with /;

/**
 * Runs git and yields its output. The process is gone when the iteration ends, however it ends. If the
 * agent is killed, git meets the end of its input or a broken pipe, and exits by itself.
 */
export async function* streamGit(args: string[], options: GitOptions = {}): AsyncGenerator<Buffer> {
  const { input = '', signal, env, onStderr } = options;
  signal?.throwIfAborted();
  const child = spawn('git', [...UNATTENDED, ...args], {
    env: { ...ENVIRONMENT, ...env },
    windowsHide: true,
  });
  let failure: unknown;
  let stderr = '';
  const stop = (cause: unknown): void => {
    failure ??= cause;
    child.kill();
    // A grandchild may hold the other ends open.
    for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
  };
  const abort = (): void => stop(signal?.reason);
  const closed = new Promise<number | null>((resolve) => child.on('close', resolve));
  child.on('error', (error) =>
    stop(hasCode(error, 'ENOENT') ? new DhtError('git-not-found', "git is not on the agent's PATH") : error),
  );
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    stderr = (stderr + text).slice(-4000);
    onStderr?.(text);
  });
  signal?.addEventListener('abort', abort);

  // Git may stop reading early, and then its status tells why.
  child.stdin.on('error', () => {});
  if (typeof input === 'string') child.stdin.end(fromByteString(input));
  else pipeline(Readable.from(guarded(input, stop), { objectMode: false }), child.stdin).catch(() => {});

  try {
    yield* guarded(child.stdout, stop);
    const status = await closed;
    if (failure) throw DhtError.from(failure);
    if (status === 0 || status === options.alsoSuccess) return;
    const lines = stderr.split(/[\r\n]\s*/).filter((line) => line && !PROGRESS_LINE.test(line));
    const cause = lines.join('\n') || `it ended with ${status ?? child.signalCode}`;
    throw new DhtError('git-failed', `git ${commandName(args)} failed: ${cause}`);
  } finally {
    signal?.removeEventListener('abort', abort);
    child.kill();
    await closed;
  }
}

/** Runs git, which must succeed, and returns its output. */
export async function runGit(args: string[], options?: GitOptions): Promise<ByteString> {
  const parts: Buffer[] = [];
  for await (const part of streamGit(args, options)) parts.push(part);
  return toByteString(Buffer.concat(parts));
}

export function toLines(items: Iterable<string>): ByteString {
  return [...items].map((item) => `${item}\n`).join('');
}

export function fromLines(output: ByteString): ByteString[] {
  return output.split('\n').filter(Boolean);
}

/** Passes a failure of `source` itself, as opposed to one of its reader, to `onFailure`. */
async function* guarded(
  source: AsyncIterable<Buffer>,
  onFailure: (error: unknown) => void,
): AsyncGenerator<Buffer> {
  let reading = true;
  try {
    for await (const part of source) {
      reading = false;
      yield part;
      reading = true;
    }
  } catch (error) {
    if (reading) onFailure(error);
  }
}

function commandName(args: string[]): string | undefined {
  return args.find((arg, at) => !arg.startsWith('-') && !/^-[cC]$/.test(args[at - 1] ?? ''));
}

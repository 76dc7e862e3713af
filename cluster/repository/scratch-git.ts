import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';

/** Runs git in a scratch repository, free of the operator's configuration, and returns its output. */
export async function scratchGit(
  directory: string,
  args: string[],
  io: { input?: Iterable<string> | AsyncIterable<Buffer>; signal: AbortSignal },
): Promise<string> {
  const { PATH, SystemRoot } = process.env;
  const env = {
    PATH,
    SystemRoot,
    HOME: directory,
    GIT_DIR: directory,
    GIT_CONFIG_NOSYSTEM: '1',
    LC_ALL: 'C',
  };
  const child = spawn('git', args, { cwd: directory, env, signal: io.signal });
  const [closed, fed, stdout, stderr] = await Promise.allSettled([
    once(child, 'close'),
    pipeline(io.input ?? [], child.stdin),
    text(child.stdout),
    text(child.stderr),
  ]);
  io.signal.throwIfAborted();
  if (closed.status === 'rejected') {
    if (!hasCode(closed.reason, 'ENOENT')) throw closed.reason;
    throw new DhtError('UNSUPPORTED', "a repack needs git on the node's PATH; install it there");
  }
  if (fed.status === 'rejected' && fed.reason instanceof DhtError) throw fed.reason;
  if (child.exitCode === 0 && stdout.status === 'fulfilled') return stdout.value.trim();
  const reason = stderr.status === 'fulfilled' ? printable(stderr.value.trim().slice(-500)) : '';
  throw new DhtError('INTERNAL', `git ${args[0]} failed on the node: ${reason}`);
}

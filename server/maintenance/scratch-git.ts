import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setPriority } from 'node:os';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';

/** Requests come first, but a busy node must still get its repacks done. */
const NICENESS = 4;
/** Nothing here outlives the job, and a large file is streamed instead of being tried as a delta. */
const SETTINGS = ['-c', 'core.fsync=none', '-c', 'core.bigFileThreshold=64m'];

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
  const child = spawn('git', [...SETTINGS, ...args], { cwd: directory, env, signal: io.signal });
  try {
    if (child.pid) setPriority(child.pid, NICENESS);
  } catch {
    // It has ended, or runs at the node's own priority.
  }
  const [closed, fed, stdout, stderr] = await Promise.allSettled([
    once(child, 'close'),
    pipeline(io.input ?? [], child.stdin),
    text(child.stdout),
    text(child.stderr),
  ]);
  io.signal.throwIfAborted();
  if (closed.status === 'rejected') {
    if (!hasCode(closed.reason, 'ENOENT')) throw closed.reason;
    throw new DhtError('git-required', "a repack needs git on the node's PATH; install it there");
  }
  if (fed.status === 'rejected' && fed.reason instanceof DhtError) throw fed.reason;
  if (child.exitCode === 0 && stdout.status === 'fulfilled') return stdout.value.trim();
  const reason = stderr.status === 'fulfilled' ? printable(stderr.value.trim().slice(-500)) : '';
  throw new DhtError('git-failed', `git ${args[0]} failed on the node: ${reason}`);
}

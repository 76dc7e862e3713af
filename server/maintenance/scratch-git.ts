import { setPriority } from 'node:os';
import { GitProcess } from '../../platform/spawn-git.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';

/** Requests come first, but a busy node must still get its repacks done. */
const NICENESS = 4;
/** Nothing outlives the job, so nothing is synced. A large file is streamed instead of being tried as a delta. */
const SETTINGS = ['-c', 'core.fsync=none', '-c', 'core.bigFileThreshold=64m'];

/** Runs git in a scratch repository, without the operator's configuration, and returns its output. */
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
  const git = new GitProcess([...SETTINGS, ...args], { cwd: directory, env, ...io, maxStderr: 500 });
  try {
    if (git.child.pid) setPriority(git.child.pid, NICENESS);
  } catch {
    // Git has ended already, or runs at the node's own priority.
  }
  const { status, stdout, stderr } = await git.result().catch((error: unknown) => {
    io.signal.throwIfAborted();
    if (!hasReason(error, 'git-not-found')) throw error;
    throw new DhtError('git-required', "a repack needs git on the node's PATH; install it there");
  });
  if (status === 0) return stdout.toString().trim();
  throw new DhtError('git-failed', `git ${args[0]} failed on the node: ${printable(stderr.trim())}`);
}

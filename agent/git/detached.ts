// Runs the git commands that use the network. They start further programs, such as ssh, and may hang.
import { toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { MAX_REFS } from './limits.ts';
import { startGit } from './run.ts';

export interface DetachedOptions {
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
  /** Git is stopped after this long without output. */
  silenceMs: number;
  input?: string;
  onStderr?: (text: string) => void;
}

/** Runs git without a terminal. When this ends, however it ends, git and all that it started are gone. */
export async function runDetached(
  args: string[],
  { silenceMs, ...options }: DetachedOptions,
): Promise<{ succeeded: boolean; stdout: ByteString; stderr: string }> {
  const git = startGit(args, { ...options, group: 'guarded' });
  const timer = setTimeout(() => {
    const message = `timed out after ${silenceMs / 1000} s: the remote has been silent`;
    git.stop(new DhtError('timed-out', message, { data: { timeoutMs: silenceMs } }));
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

// Runs the git commands that use the network, and so start further programs.
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { MAX_REFS } from './limits.ts';
import { ENVIRONMENT, UNATTENDED } from './run.ts';

export interface DetachedOptions {
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
  /** It is given up after this long without output. */
  silenceMs: number;
  input?: string;
  onStderr?: (text: string) => void;
}

export interface Ending {
  succeeded: boolean;
  stdout: ByteString;
  /** The last of it. */
  stderr: string;
}

/** Kills git's whole process group when the agent's end of descriptor 3 closes, as it does even on SIGKILL. */
const GUARDED_GIT = '(read -r _ <&3; kill -s KILL 0) >/dev/null 2>&1 & exec git "$@" 3<&-';

function start(args: string[], env: NodeJS.ProcessEnv): [ChildProcessWithoutNullStreams, () => void] {
  if (process.platform === 'win32') {
    const child = spawn('git', args, { env, windowsHide: true });
    const kill = (): void => {
      if (child.exitCode !== null) return;
      spawn('taskkill', ['/f', '/t', '/pid', String(child.pid)], { windowsHide: true }).on('error', () => {});
    };
    return [child, kill];
  }
  // In a session of its own, nothing can open the terminal that the agent may have.
  const child = spawn('/bin/sh', ['-c', GUARDED_GIT, 'git', ...args], {
    env,
    detached: true,
    stdio: ['pipe', 'pipe', 'pipe', 'pipe'],
  });
  return [child, () => void child.stdio[3]?.destroy()];
}

/** When this ends, however it ends, git and all that it started are gone. */
export async function runDetached(args: string[], options: DetachedOptions): Promise<Ending> {
  const { signal, silenceMs, input = '', onStderr } = options;
  signal.throwIfAborted();
  const [child, kill] = start([...UNATTENDED, ...args], { ...ENVIRONMENT, ...options.env });
  const parts: Buffer[] = [];
  let bytes = 0;
  let stderr = '';
  let failure: unknown;
  let lastWait: NodeJS.Timeout | undefined;
  const end = (): void => {
    kill();
    // A program that has left the group may hold the other ends open.
    lastWait ??= setTimeout(() => child.stdio.forEach((stream) => stream?.destroy()), 5000);
  };
  const stop = (cause: unknown): void => {
    failure ??= cause;
    end();
  };
  const abort = (): void => stop(signal.reason);
  const silence = setTimeout(
    () => stop(new DhtError('timed-out', `the remote has been silent for ${silenceMs / 1000} s`)),
    silenceMs,
  );
  signal.addEventListener('abort', abort);
  child.on('error', stop).on('exit', end);
  child.stdout.on('data', (part: Buffer) => {
    silence.refresh();
    // Parsed, a ref takes about four times its line.
    if (4 * (bytes += part.length) > MAX_REFS.bytes)
      stop(MAX_REFS.refusal("the remote's list of refs exceeds"));
    else parts.push(part);
  });
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    silence.refresh();
    stderr = (stderr + text).slice(-4000);
    onStderr?.(text);
  });
  child.stdin.on('error', () => {}).end(input);

  const status = await new Promise((resolve) => child.on('close', resolve));
  clearTimeout(silence);
  clearTimeout(lastWait);
  signal.removeEventListener('abort', abort);
  if (failure) throw DhtError.from(failure);
  return { succeeded: status === 0, stdout: toByteString(Buffer.concat(parts)), stderr };
}

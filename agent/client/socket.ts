// Reaches the agent's socket in any mode. It loads no library, for the sake of short-lived commands.
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { backgroundEnvironment } from './environment.ts';
import { API_VERSION, readLine, writeLine, type Welcome } from './greeting.ts';
import { agentHome, checkSocketFolder, logPath, socketPath } from './paths.ts';

/** The daemon's exit status when another agent holds its home. */
export const ALREADY_RUNNING = 3;

const START_TIMEOUT_MS = 60_000;

export interface JoinOptions {
  home?: string;
  /** Ends the wait for a busy agent, which has no other limit. */
  signal?: AbortSignal;
}

export interface StartOptions extends JoinOptions {
  /** The daemon's bundle, which runs on this process's executable. */
  daemonPath: string;
  /** The user asked for an agent, not for one command that happens to need it. */
  deliberate?: boolean;
}

export interface Greeted {
  /** Paused, just after the greeting. */
  socket: Socket;
  welcome: Welcome;
}

/** The mode, and any fields that it needs. */
type Opening = { mode: string; [field: string]: unknown };

/** Undefined if nothing listens at `path`. A listener with a full backlog is waited for. */
export async function dial(path: string): Promise<Socket | undefined> {
  for (;;) {
    try {
      return await new Promise<Socket>((resolve, reject) => {
        const socket: Socket = connect(path, () => resolve(socket)).on('error', reject);
      });
    } catch (error) {
      if (['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'ENOTSOCK'].some((code) => hasCode(error, code))) return;
      if (!hasCode(error, 'EAGAIN')) throw error;
      await sleep(50);
    }
  }
}

/** Undefined if no agent runs. */
export async function joinSocket(opening: Opening, options: JoinOptions = {}): Promise<Greeted | undefined> {
  const { home = agentHome(), signal } = options;
  checkSocketFolder(home);
  const socket = await dial(socketPath(home));
  if (!socket) return undefined;
  const abandon = (): void => void socket.destroy();
  signal?.addEventListener('abort', abandon);
  let welcome: Welcome;
  try {
    signal?.throwIfAborted();
    writeLine(socket, { ...opening, version: API_VERSION });
    welcome = (await readLine(socket)) as Welcome;
  } catch (error) {
    abandon();
    signal?.throwIfAborted();
    // The agent was on its way out.
    if (hasCode(error, 'UNAVAILABLE')) return undefined;
    throw error;
  } finally {
    signal?.removeEventListener('abort', abandon);
  }
  if (!welcome.error) return { socket, welcome };
  abandon();
  throw DhtError.received(welcome.error);
}

export async function startOrJoinSocket(opening: Opening, options: StartOptions): Promise<Greeted> {
  const { home = agentHome(), daemonPath, signal } = options;
  const deadline = Date.now() + START_TIMEOUT_MS;
  for (let launches = 0; ; launches++) {
    const greeted = await joinSocket(opening, options);
    if (greeted) return greeted;
    if (Date.now() > deadline)
      throw new DhtError('agent-not-running', `the agent did not start; see ${logPath(home)}`);
    // Another agent holds the home, and is either starting or stopping.
    if (launches > 0) await sleep(100, undefined, { signal });
    await launch(daemonPath, home, options.deliberate);
  }
}

/** Resolves when the new daemon listens, or has given way to another. */
async function launch(daemonPath: string, home: string, deliberate = false): Promise<void> {
  const { spawn } = await import('node:child_process');
  const env = backgroundEnvironment();
  // What was meant for one command must not turn off verification for every repository from now on.
  if (!deliberate) delete env.GIT_SSL_NO_VERIFY;
  const child = spawn(process.execPath, [daemonPath, '--background'], {
    detached: true,
    windowsHide: true,
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...env, GIT_DHT_HOME: home, ELECTRON_RUN_AS_NODE: '1' },
  });
  let complaint = '';
  child.stderr.on('data', (data: Buffer) => (complaint += data.toString()));
  try {
    await new Promise<void>((resolve, reject) => {
      child.stdout.once('data', () => resolve());
      child.on('error', reject).on('close', (status) => {
        if (status === ALREADY_RUNNING) return resolve();
        const cause = complaint.trim() || `see ${logPath(home)}`;
        reject(new DhtError('agent-not-running', `the agent could not start: ${cause}`));
      });
    });
  } finally {
    child.stdout.destroy();
    child.stderr.destroy();
    child.unref();
  }
}

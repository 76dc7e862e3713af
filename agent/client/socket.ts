// Connects to the agent's socket in any mode, and starts the agent. It loads no library, so that commands start fast.
import { existsSync } from 'node:fs';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { system } from '../../platform/system.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { dial } from './dial.ts';
import { backgroundEnvironment } from './environment.ts';
import { API_VERSION, readLine, writeLine, type Welcome } from './greeting.ts';
import { dialPipe, latestPipe } from './named-pipe.ts';
import { agentHome, checkSocketFolder, logPath, socketPath, stoppedPath } from './paths.ts';

/** The daemon's exit status when another agent holds its home. */
export const ALREADY_RUNNING = 3;

/** This variable tells the daemon, or a command that may start it, that it runs for the editor. */
export const FOR_EDITOR = 'GIT_DHT_FOR_EDITOR';

const START_TIMEOUT_MS = 60_000;

export interface JoinOptions {
  home?: string;
  /** Cancels the wait for a busy agent. That wait has no time limit. */
  signal?: AbortSignal;
  /** Asks an agent that the editor has started to go on after the editor closes. */
  keep?: boolean;
  /** Present if the client is the editor. An agent that it starts runs this git, and stops when the editor has gone. */
  editor?: { git?: string };
}

export interface StartOptions extends JoinOptions {
  /** The daemon's bundle, which runs on this process's executable. */
  daemonPath: string;
  /** True if the user asked to start the agent, and not just for a command that needs it. */
  deliberate?: boolean;
}

export interface AgentSocket {
  /** The socket is paused just after the greeting. */
  socket: Socket;
  welcome: Welcome;
}

/** The mode, and any fields that it needs. */
type Hello = { mode: string; [field: string]: unknown };

function dialAgent(home: string): Promise<Socket | undefined> {
  if (system.pipePrefix) return dialPipe(latestPipe(home));
  checkSocketFolder(home);
  return dial(socketPath(home));
}

/** Returns undefined if no agent runs. */
export async function joinSocket(
  greeting: Hello,
  options: JoinOptions = {},
): Promise<AgentSocket | undefined> {
  const { home = agentHome(), signal, keep, editor } = options;
  const socket = await dialAgent(home);
  if (!socket) return undefined;
  const disconnect = (): void => void socket.destroy();
  signal?.addEventListener('abort', disconnect);
  let welcome: Welcome;
  try {
    signal?.throwIfAborted();
    writeLine(socket, {
      ...greeting,
      version: API_VERSION,
      keep,
      git: editor?.git,
      sshAuthSock: process.env.SSH_AUTH_SOCK,
    });
    welcome = (await readLine(socket)) as Welcome;
  } catch (error) {
    disconnect();
    signal?.throwIfAborted();
    // The agent is stopping.
    if (hasCode(error, 'UNAVAILABLE')) return undefined;
    throw error;
  } finally {
    signal?.removeEventListener('abort', disconnect);
  }
  if (!welcome.error) return { socket, welcome };
  disconnect();
  throw DhtError.received(welcome.error);
}

export async function startOrJoinSocket(greeting: Hello, options: StartOptions): Promise<AgentSocket> {
  const { home = agentHome(), editor, signal } = options;
  const deadline = Date.now() + START_TIMEOUT_MS;
  const log = logPath(home);
  for (let launches = 0; ; launches++) {
    const connected = await joinSocket(greeting, options);
    if (connected) return connected;
    if ((editor ?? process.env[FOR_EDITOR]) && existsSync(stoppedPath(home)))
      throw new DhtError('agent-not-running', 'the agent was stopped in the editor');
    if (Date.now() > deadline)
      throw new DhtError('agent-not-running', `the agent did not start; see ${log}`, { log });
    // Another agent holds the home, and is either starting or stopping.
    if (launches > 0) await sleep(100, undefined, { signal });
    await launch(home, options);
  }
}

/** Resolves when the new daemon listens, or has exited because another one holds the home. */
async function launch(home: string, { daemonPath, deliberate, editor }: StartOptions): Promise<void> {
  const { spawn } = await import('node:child_process');
  const env = backgroundEnvironment();
  // A variable that was set for one command must not turn off TLS verification for all that the agent does later.
  if (!deliberate) delete env.GIT_SSL_NO_VERIFY;
  if (editor) env[FOR_EDITOR] = '1';
  if (editor?.git) env.GIT_DHT_GIT = editor.git;
  const child = spawn(process.execPath, [daemonPath, '--background'], {
    detached: true,
    windowsHide: true,
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...env, GIT_DHT_HOME: home, ELECTRON_RUN_AS_NODE: '1' },
  });
  let stderr = '';
  child.stderr.on('data', (data: Buffer) => (stderr += data.toString()));
  try {
    await new Promise<void>((resolve, reject) => {
      child.stdout.once('data', () => resolve());
      child.on('error', reject).on('close', (status) => {
        if (status === ALREADY_RUNNING) return resolve();
        const log = logPath(home);
        const message = `the agent could not start: ${stderr.trim() || `see ${log}`}`;
        reject(new DhtError('agent-not-running', message, { log }));
      });
    });
  } finally {
    child.stdout.destroy();
    child.stderr.destroy();
    child.unref();
  }
}

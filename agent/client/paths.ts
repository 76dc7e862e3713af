import type * as Crypto from 'node:crypto';
import { lstatSync } from 'node:fs';
import { createRequire } from 'node:module';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { system } from '../../platform/system.ts';
import { DhtError } from '../../shared/errors.ts';
import { latestPipe } from './named-pipe.ts';

/** The shortest limit on a socket's path is 104 bytes, and the names in the folder take up to 24. */
const MAX_SOCKET_FOLDER_BYTES = 78;

/** Where the agent keeps its state. It ignores XDG variables, which an editor and a shell often disagree on. */
export function agentHome(): string {
  return resolve(process.env.GIT_DHT_HOME || join(homedir(), '.git-dht'));
}

/** A short stable name for a path. */
export function pathKey(path: string): string {
  // The module is loaded late, because the remote helper seldom needs it, and it takes a few milliseconds.
  const { createHash } = createRequire(process.execPath)('node:crypto') as typeof Crypto;
  return createHash('sha256').update(path).digest('hex').slice(0, 16);
}

export function logPath(home: string): string {
  return join(home, 'agent.log');
}

/** This file exists from Stop Agent in the editor until an agent starts. Meanwhile no editor starts one by itself. */
export function stoppedPath(home: string): string {
  return join(home, 'stopped');
}

export function socketFolder(home: string): string {
  const folder = join(home, 'run');
  if (Buffer.byteLength(folder) <= MAX_SOCKET_FOLDER_BYTES) return folder;
  return `/tmp/git-dht-${process.getuid?.()}-${pathKey(home)}`;
}

/** On Windows this is the named pipe of the agent that started last, which asks for a proof of its secret. */
export function socketPath(home: string): string {
  if (system.pipePrefix) return latestPipe(home)?.path ?? system.absentPath;
  return join(socketFolder(home), 'agent.sock');
}

/** Refuses a socket folder that another user could have made or could enter. */
export function checkSocketFolder(home: string): void {
  const folder = socketFolder(home);
  const stats = lstatSync(folder, { throwIfNoEntry: false });
  if (!stats || (stats.isDirectory() && stats.uid === process.getuid?.() && !(stats.mode & 0o077))) return;
  const advice = 'remove it, or set GIT_DHT_HOME to another place';
  const problem = `${folder} must be a folder of yours with mode 0700`;
  throw new DhtError('unsafe-ownership', problem, { path: folder, advice });
}

// The agent's socket on Windows. Any user can list the named pipes, and can make one under a name that is free. So
// the name is random, and before the greeting each side proves that it knows a secret. Both are in the agent's claim,
// in the user's private home.
import type * as Crypto from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { isRunning } from '../../platform/processes.ts';
import { claimPath, dial, highestClaim } from './dial.ts';
import { readLine, writeLine } from './greeting.ts';

const VERSION = 1;

/** The content of a claim. */
export interface Pipe {
  version: number;
  path: string;
  secret: string;
  pid: number;
}

/** The module is loaded late, because the remote helper does not need it on other systems. */
const crypto = (): typeof Crypto => createRequire(process.execPath)('node:crypto') as typeof Crypto;
const random = (): string => crypto().randomBytes(16).toString('hex');

function proof({ secret }: Pipe, side: 'agent' | 'client', challenge: unknown): string {
  return crypto()
    .createHmac('sha256', secret)
    .update(`${side} ${String(challenge)}`)
    .digest('hex');
}

export function pipeFolder(home: string): string {
  return join(home, 'run');
}

export function newPipe(prefix: string): Pipe {
  return {
    version: VERSION,
    path: `${prefix}git-dht-${random()}`,
    secret: random() + random(),
    pid: process.pid,
  };
}

export function readPipe(claim: string): Pipe | undefined {
  try {
    const pipe = JSON.parse(readFileSync(claim, 'utf8')) as Pipe;
    return pipe.version === VERSION ? pipe : undefined;
  } catch {
    return undefined;
  }
}

/** The pipe of the agent that started last, which may have ended. */
export function latestPipe(home: string): Pipe | undefined {
  const folder = pipeFolder(home);
  return readPipe(claimPath(folder, highestClaim(folder)));
}

/** Returns undefined unless the agent that made `pipe` answers there. */
export async function dialPipe(pipe: Pipe | undefined): Promise<Socket | undefined> {
  const socket = pipe && isRunning(pipe.pid) ? await dial(pipe.path) : undefined;
  if (!pipe || !socket) return undefined;
  const challenge = random();
  writeLine(socket, { challenge });
  const answer = await readHandshake(socket);
  if (answer.proof !== proof(pipe, 'agent', challenge)) {
    socket.destroy();
    return undefined;
  }
  writeLine(socket, { proof: proof(pipe, 'client', answer.challenge) });
  return socket;
}

/** The agent's side of `dialPipe`. Returns whether the client knows the secret. Each challenge allows one guess. */
export async function checkClient(socket: Socket, pipe: Pipe): Promise<boolean> {
  const challenge = random();
  writeLine(socket, { proof: proof(pipe, 'agent', (await readHandshake(socket)).challenge), challenge });
  return !socket.destroyed && (await readHandshake(socket)).proof === proof(pipe, 'client', challenge);
}

async function readHandshake(socket: Socket): Promise<{ challenge?: unknown; proof?: unknown }> {
  const line = await readLine(socket).catch(() => undefined);
  return typeof line === 'object' && line !== null ? line : {};
}

// The two lines of JSON that open each connection to the agent.
import type { Socket } from 'node:net';
import { DhtError, type Failure } from '../../shared/errors.ts';

/** Only an incompatible change raises this. */
export const API_VERSION = 1;

const MAX_LINE_BYTES = 1024 * 1024;

/** The first line from a client. Its mode decides what the rest of the connection carries. */
export interface Greeting {
  mode: string;
  version: number;
  /** Asks for a `Failure` as the `data` of each JSON-RPC error. Without it, that is the error's code alone. */
  reasons?: boolean;
  /** Asks an agent that the editor has started to go on after the editor closes. */
  keep?: boolean;
  /** The editor's git, which an agent that the editor has started runs from then on. */
  git?: string;
  /** The client's SSH_AUTH_SOCK, which the agent adds to the ssh-agents that it knows. */
  sshAuthSock?: string;
  [field: string]: unknown;
}

/** The first line from the agent. */
export interface Welcome {
  agentVersion: string;
  pid: number;
  error?: Failure;
}

/** The error for a request that the running agent's version does not know. */
export function versionError(agentVersion: string, problem: string): DhtError {
  // The extension of the first release matches the words of this advice.
  const advice = 'restart the agent: git dht agent stop && git dht agent start';
  const message = `the running agent, version ${agentVersion}, ${problem}`;
  return new DhtError('unsupported-version', message, { agentVersion, advice });
}

export function writeLine(socket: Socket, line: object): void {
  socket.write(`${JSON.stringify(line)}\n`);
}

/** Reads one line of JSON. The socket is left paused, with whatever followed the line unread. */
export async function readLine(socket: Socket): Promise<unknown> {
  const line = await new Promise<Buffer>((resolve, reject) => {
    let bytes = Buffer.alloc(0);
    const onClose = (): void =>
      reject(new DhtError('agent-not-running', 'the connection closed before a greeting'));
    const onData = (data: Buffer): void => {
      bytes = Buffer.concat([bytes, data]);
      const end = bytes.indexOf('\n');
      if (end < 0 && bytes.length <= MAX_LINE_BYTES) return;
      socket.pause().off('data', onData).off('close', onClose);
      if (end < 0)
        return reject(new DhtError('too-large', 'the greeting is too long', { limit: MAX_LINE_BYTES }));
      if (end + 1 < bytes.length) socket.unshift(bytes.subarray(end + 1));
      resolve(bytes.subarray(0, end));
    };
    socket.on('data', onData).on('close', onClose).resume();
  });
  try {
    return JSON.parse(line.toString());
  } catch (cause) {
    throw new DhtError('malformed-request', 'the greeting is not JSON', { cause });
  }
}

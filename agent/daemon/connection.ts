import type { Socket } from 'node:net';
import { toFailure } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { API_VERSION, readLine, versionError, writeLine, type Greeting } from '../client/greeting.ts';

/** Takes over a paused socket just after the greeting. */
export type Mode = (socket: Socket, greeting: Greeting) => void;

/** Reads a client's greeting and hands the connection to the mode that it names. */
export async function serveConnection(
  socket: Socket,
  modes: Map<string, Mode>,
  isStopping: () => boolean,
): Promise<void> {
  // Each error is followed by a close, which the modes listen for.
  socket.on('error', () => {});
  const welcome = { agentVersion: VERSION, pid: process.pid };
  try {
    const greeting = (await readLine(socket)) as Greeting | null;
    if (isStopping()) {
      socket.destroy();
      return;
    }
    const mode = greeting && modes.get(greeting.mode);
    // The API is open to every version, so that any client can at least stop this agent.
    if (!mode || (greeting.version !== API_VERSION && greeting.mode !== 'api'))
      throw versionError(VERSION, 'cannot serve this command');
    writeLine(socket, welcome);
    mode(socket, greeting);
  } catch (error) {
    writeLine(socket, { ...welcome, error: toFailure(error) });
    socket.destroySoon();
  }
}

import type { Socket } from 'node:net';
import { DhtError, toFailure } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { API_VERSION, readLine, RESTART_ADVICE, writeLine, type Greeting } from '../client/greeting.ts';
import { MODE } from '../remote-helper/frames.ts';
import { serveRemoteHelper } from '../remote-helper/session.ts';
import type { Agent } from './agent.ts';
import { serveApi } from './api-session.ts';

/** Takes over a paused socket just after the greeting. */
type Mode = (socket: Socket, agent: Agent, greeting: Greeting) => void;

const modes = new Map<string, Mode>([
  ['api', serveApi],
  [MODE, serveRemoteHelper],
]);

/** Reads a client's greeting and hands the connection to the mode that it names. */
export async function serveConnection(socket: Socket, agent: Agent): Promise<void> {
  // Each error is followed by a close, which the modes listen for.
  socket.on('error', () => {});
  const welcome = { agentVersion: VERSION, pid: process.pid };
  try {
    const greeting = (await readLine(socket)) as Greeting | null;
    if (agent.stopping) return void socket.destroy();
    const mode = greeting && modes.get(greeting.mode);
    // The API is open to every version, so that any client can at least stop this agent.
    if (!mode || (greeting.version !== API_VERSION && greeting.mode !== 'api')) {
      const cause = `the running agent, version ${VERSION}, cannot serve this command`;
      throw new DhtError('unsupported-version', `${cause}; ${RESTART_ADVICE}`);
    }
    writeLine(socket, welcome);
    mode(socket, agent, greeting);
  } catch (error) {
    writeLine(socket, { ...welcome, error: toFailure(error) });
    socket.destroySoon();
  }
}

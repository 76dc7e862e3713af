import { join, resolve } from 'node:path';
import { AgentClient } from '../client/agent-client.ts';

/** Relative to the bundle, which is in dist/bin. */
export const DAEMON_PATH = join(__dirname, '../lib/agent.js');

/** The repository that the user means: the one named, else the one git was pointed at, else this one. */
export function repositoryPath(path?: string): string {
  return resolve(path ?? process.env.GIT_DIR ?? '.');
}

/** Runs `work` with the agent, starting it if needed. A first Ctrl-C aborts `signal`; a second ends the command. */
export async function withAgent<T>(
  work: (client: AgentClient, signal: AbortSignal) => Promise<T>,
  { deliberate = false } = {},
): Promise<T> {
  const client = await AgentClient.startOrJoin({ daemonPath: DAEMON_PATH, deliberate });
  const interruption = new AbortController();
  const interrupt = (): void => interruption.abort();
  process.once('SIGINT', interrupt);
  try {
    return await work(client, interruption.signal);
  } finally {
    process.off('SIGINT', interrupt);
    client.close();
  }
}

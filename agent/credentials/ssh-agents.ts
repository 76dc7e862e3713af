import { statSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { hasReason } from '../../shared/errors.ts';
import type { GitConfig } from '../git/config.ts';
import { isTrusted } from './unattended.ts';

const MAX_SOCKETS = 4;

/** Tells an ssh-agent's socket from an earlier one at the same path. It is undefined if there is none. */
function identify(path: string): string | undefined {
  try {
    const { dev, ino, mtimeMs } = statSync(path);
    return `${dev} ${ino} ${mtimeMs}`;
  } catch {
    return undefined;
  }
}

/**
 * The values of SSH_AUTH_SOCK that the agent and its clients have had. Each login has its own, and the agent outlives
 * logins. A client's ssh-agent may lack the key, so it is added to the others and does not replace them.
 */
export class SshAgents {
  /** The newest comes first, unless another has worked since. */
  private paths: string[];

  constructor(own: string | undefined) {
    this.paths = own ? [own] : [];
  }

  add(path: unknown): void {
    if (typeof path !== 'string' || !isAbsolute(path) || this.paths.includes(path) || !identify(path)) return;
    // The oldest stays, as does the one that has worked last, however many short logins come and go.
    const present = this.paths.filter(identify);
    if (present.length >= MAX_SOCKETS) present.splice(-2, 1);
    this.paths = [path, ...present];
  }

  /** Identifies the sockets that exist now. A value that is new means that an ssh-agent has appeared. */
  identities(): string[] {
    return this.paths.flatMap((path) => identify(path) ?? []);
  }

  /** Runs `connect` with each socket in turn, for as long as the server refuses the keys. */
  async use<T>(connect: (socket: string | undefined) => Promise<T>): Promise<T> {
    const present = this.paths.filter(identify);
    if (present.length === 0) return connect(this.paths.at(0));
    for (let at = 0; ; at++) {
      const path = present[at];
      try {
        const result = await connect(path);
        this.paths = [path, ...this.paths.filter((other) => other !== path)];
        return result;
      } catch (error) {
        if (at === present.length - 1 || !hasReason(error, 'ssh-authentication-failed')) throw error;
      }
    }
  }
}

export const SSH_AGENTS = new SshAgents(process.env.SSH_AUTH_SOCK);

/** Runs `connect` with the environment for each ssh-agent in turn, or once without any unless the login is trusted. */
export function withSshAgents<T>(
  config: GitConfig,
  connect: (env: NodeJS.ProcessEnv) => Promise<T>,
): Promise<T> {
  return isTrusted(config) ? SSH_AGENTS.use((socket) => connect({ SSH_AUTH_SOCK: socket })) : connect({});
}

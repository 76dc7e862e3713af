// Connects a command to the agent, and works out which repository the user means.
import { join, resolve } from 'node:path';
import { execGit } from '../../platform/spawn-git.ts';
import { AgentClient } from '../client/agent-client.ts';
import type { Method, Params, Result } from '../client/api.ts';
import type { Scope } from '../client/cluster-api.ts';
import { withProgress } from './output.ts';

/** Relative to the bundle, which is in dist/bin. */
export const DAEMON_PATH = join(__dirname, '../lib/agent.js');

const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export const TARGET_HELP = "a URL or a remote's name";
export const OPTIONAL_TARGET_HELP = `${TARGET_HELP}; by default this repository's remotes, or outside a repository, all`;

/** The repository that the user means: the given one, else that of GIT_DIR, else the current folder's. */
export function repositoryPath(path?: string): string {
  return resolve(path ?? process.env.GIT_DIR ?? '.');
}

/** The scope for an argument that is either a URL or the name of one of this repository's remotes. */
export function scopeOf(target: string): Scope {
  return target.includes(':') ? { url: target } : { path: repositoryPath(), remote: target };
}

/** Without an argument, the scope is this repository, or outside a repository, all registered ones. */
export async function scopeOrDefault(target: string | undefined): Promise<Scope> {
  if (target !== undefined) return scopeOf(target);
  const result = await execGit(['rev-parse', '--git-dir']).catch(() => undefined);
  return result?.status === 0 ? { path: repositoryPath() } : {};
}

/** Runs `work` with the agent, starting it if needed. */
export async function withAgent<T>(
  work: (client: AgentClient, signal: AbortSignal) => Promise<T>,
  { deliberate = false, keep = false } = {},
): Promise<T> {
  const client = await AgentClient.startOrJoin({ daemonPath: DAEMON_PATH, deliberate, keep });
  return interruptible((signal) => work(client, signal)).finally(() => client.close());
}

/** Runs `work`. A first Ctrl-C aborts `signal`; a second ends the command. */
export async function interruptible<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const interruption = new AbortController();
  const interrupt = (): void => interruption.abort();
  for (const name of ENDING_SIGNALS) process.once(name, interrupt);
  try {
    return await work(interruption.signal);
  } finally {
    for (const name of ENDING_SIGNALS) process.off(name, interrupt);
  }
}

export function callAgent<M extends Method>(method: M, params: Params<M>): Promise<Result<M>> {
  return withAgent((client, signal) => client.call(method, params, { signal }));
}

/** Like `callAgent`, and shows the call's progress if `visible`, by default on a terminal. */
export function callWithProgress<M extends Method>(
  method: M,
  params: Params<M>,
  visible?: boolean,
): Promise<Result<M>> {
  return withAgent((client, signal) =>
    withProgress((onProgress) => client.call(method, params, { signal, onProgress }), visible),
  );
}

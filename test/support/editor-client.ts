import { vi } from 'vitest';
import { AgentClient } from '../../agent/client/index.ts';
import { DAEMON } from './agent.ts';
import type { Sandbox } from './sandbox.ts';

/** Runs `work` with the sandbox's environment in this process, as the extension runs in the user's. */
export async function asUser<T>(box: Sandbox, work: () => T | Promise<T>, env = {}) {
  const foreign = Object.keys(process.env).filter((name) => /^(GIT_|XDG_|SSH_)/.test(name));
  for (const name of foreign) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries({ ...box.env, ...env })) vi.stubEnv(name, value);
  try {
    return await work();
  } finally {
    vi.unstubAllEnvs();
  }
}

/** Connects as an editor's window does, and starts the agent if none runs. */
export async function editorClient(box: Sandbox, { git = undefined, env = {} } = {}) {
  const client = await asUser(
    box,
    () => AgentClient.startOrJoin({ daemonPath: DAEMON, editor: { git } }),
    env,
  );
  box.defer(() => client.close());
  return client;
}

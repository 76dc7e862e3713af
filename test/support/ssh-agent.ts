import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, vi } from 'vitest';
import type { Sandbox } from './sandbox.ts';

/** A real ssh-agent that holds the key files `keys`. Its socket is the sandbox's `name`. */
export async function startSshAgent(box: Sandbox, name: string, ...keys: string[]) {
  const env = { SSH_AUTH_SOCK: box.path(name) };
  const child = spawn('ssh-agent', ['-D', '-a', env.SSH_AUTH_SOCK], { env: box.env, stdio: 'ignore' });
  const exited = once(child, 'exit');
  const stop = () => (child.kill(), exited);
  box.defer(stop);
  // The status 1 means that it answers, and has no keys.
  await vi.waitFor(
    async () => expect((await box.run('.', 'ssh-add', ['-l'], { env })).status).toBe(1),
    20_000,
  );
  for (const key of keys) expect((await box.run('.', 'ssh-add', [key], { env })).status).toBe(0);
  return { env, stop };
}

/** Gives the key of `startSshd` a passphrase. Returns the path of a copy without one, for an ssh-agent. */
export async function lockKey(box: Sandbox, passphrase = 'phrase') {
  await box.run('ssh', 'cp', ['-p', 'user', 'unlocked']);
  await box.run('ssh', 'ssh-keygen', ['-p', '-a', '1', '-P', '', '-N', passphrase, '-f', 'user']);
  return box.path('ssh/unlocked');
}

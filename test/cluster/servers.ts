import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const taken = new Set<number>();

/** A free port below the range that the kernel hands to clients, so it stays free until its server starts. */
export async function freePort() {
  for (;;) {
    // Two test files may run at once, beside the main process. Each has a third of the ports.
    const port =
      20_000 + 3 * Math.floor(Math.random() * 3300) + (Number(process.env.VITEST_POOL_ID ?? 0) % 3);
    const probe = createServer();
    if (taken.has(port) || !(await once(probe.listen(port, '127.0.0.1'), 'listening').catch(() => false)))
      continue;
    await once(probe.close(), 'close');
    taken.add(port);
    return port;
  }
}

/** A server in the foreground, whose output goes to a file. It fails to start if it is not installed. */
export async function startServer(command: string, args: string[], log: string, env = {}) {
  const output = openSync(log, 'a');
  const child = spawn(command, args, {
    stdio: ['ignore', output, output],
    env: { PATH: process.env.PATH, ...env },
  });
  const exited = new Promise((resolve) => child.once('exit', resolve));
  await once(child, 'spawn').catch(() => {
    throw new Error(`${command} is not installed; .ci/run lists the packages`);
  });
  return { signal: (name: NodeJS.Signals) => child.kill(name), kill: () => (child.kill('SIGKILL'), exited) };
}

export async function untilItWorks(attempt: () => Promise<unknown>, seconds = 180) {
  for (const deadline = Date.now() + seconds * 1000; ; await sleep(250)) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** Resolves to the first true value of `condition`. */
export async function until<T>(what: string, condition: () => T | Promise<T>, seconds = 180) {
  for (const deadline = Date.now() + seconds * 1000; Date.now() < deadline; await sleep(100)) {
    const value = await condition();
    if (value) return value as Exclude<T, false>;
  }
  throw new Error(`waited ${seconds} s in vain until ${what}`);
}

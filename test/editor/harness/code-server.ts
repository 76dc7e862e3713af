import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Sandbox } from '../../support/sandbox.ts';
import { installCodeServer } from './install.js';
import { SETTINGS } from './settings.ts';

/** Starts code-server on loopback with `vsix` installed, for as long as the sandbox lasts. Returns its URL. */
export async function startCodeServer(box: Sandbox, vsix: string, flags: string[]) {
  const args = [installCodeServer(), '--user-data-dir', box.path('data')];
  args.push('--extensions-dir', box.path('extensions'));
  // The extension must work without the checkout's commands.
  const env = { ...box.env, PATH: process.env.PATH, LC_ALL: 'C.UTF-8', EXTENSIONS_GALLERY: '{}' };
  for (const folder of ['data/User', 'data/Machine']) mkdirSync(box.path(folder), { recursive: true });
  writeFileSync(box.path('data/Machine/settings.json'), '{}');
  writeFileSync(box.path('data/User/settings.json'), JSON.stringify(SETTINGS));
  const installed = await box.run('.', process.execPath, [...args, '--install-extension', vsix], { env });
  if (installed.status !== 0) throw new Error(`${vsix} was not installed:\n${installed.stderr}`);

  args.push('--auth', 'none', '--bind-addr', '127.0.0.1:0', '--disable-telemetry', '--disable-update-check');
  const server = spawn(process.execPath, [...args, ...flags], {
    env,
    detached: true,
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  const exited = once(server, 'exit');
  const end = () => server.exitCode ?? server.signalCode ?? process.kill(-server.pid!, 'SIGKILL');
  process.once('exit', end);
  box.defer(() => (end(), exited));
  for await (const line of createInterface(server.stdout)) {
    const url = /HTTP server listening on (\S+)/.exec(line)?.[1];
    if (url) return (server.stdout.resume(), url);
  }
  throw new Error('code-server did not start');
}

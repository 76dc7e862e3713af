import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Sandbox } from '../../support/sandbox.ts';
import { installCodeServer } from './install.js';
import { SETTINGS } from './settings.ts';

function argumentsOf(box: Sandbox, extensions: string) {
  return [installCodeServer(), '--user-data-dir', box.path('data'), '--extensions-dir', extensions];
}

function environmentOf(box: Sandbox) {
  // The extension must work without the checkout's commands.
  return { ...box.env, PATH: process.env.PATH, LC_ALL: 'C.UTF-8', EXTENSIONS_GALLERY: '{}' };
}

/** Returns the folder of extensions into which `vsix` went. */
export async function installExtension(box: Sandbox, vsix: string) {
  const extensions = box.path('extensions');
  const args = [...argumentsOf(box, extensions), '--install-extension', vsix];
  const { status, stderr } = await box.run('.', process.execPath, args, { env: environmentOf(box) });
  if (status !== 0) throw new Error(`${vsix} was not installed:\n${stderr}`);
  return extensions;
}

/** Starts code-server on loopback with a folder of extensions, for as long as the sandbox lasts. Returns its URL. */
export async function startCodeServer(box: Sandbox, extensions: string, flags: string[]) {
  for (const folder of ['data/User', 'data/Machine']) mkdirSync(box.path(folder), { recursive: true });
  writeFileSync(box.path('data/Machine/settings.json'), '{}');
  writeFileSync(box.path('data/User/settings.json'), JSON.stringify(SETTINGS));

  const args = argumentsOf(box, extensions);
  args.push('--auth', 'none', '--bind-addr', '127.0.0.1:0', '--disable-telemetry', '--disable-update-check');
  const server = spawn(process.execPath, [...args, ...flags], {
    env: environmentOf(box),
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

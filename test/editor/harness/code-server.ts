import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { DIST, type Sandbox } from '../../support/sandbox.ts';
import { installCodeServer } from './install.js';
import { KEYS, SETTINGS } from './settings.ts';

/** An installed code-server: the Node that runs it, and its entry script. */
export interface CodeServer {
  node: string;
  entry: string;
}

export function findCodeServer(version: 'oldest' | 'newest'): CodeServer {
  if (version === 'oldest') return { node: process.execPath, entry: installCodeServer() };
  const prefix = join(DIST, '../.cache/tools/newest-editor');
  const entry = join(prefix, 'share/code-server/out/node/entry.js');
  if (existsSync(entry)) return { node: join(prefix, 'bin/node'), entry };
  throw new Error(`the newest code-server is not in ${prefix}; run .ci/install-tools`);
}

function argumentsOf(box: Sandbox, { entry }: CodeServer, extensions: string) {
  return [entry, '--user-data-dir', box.path('data'), '--extensions-dir', extensions];
}

function environmentOf(box: Sandbox) {
  // The extension must work without the checkout's commands.
  return { ...box.env, PATH: process.env.PATH, LC_ALL: 'C.UTF-8', EXTENSIONS_GALLERY: '{}' };
}

/** Returns the folder of extensions into which `vsix` went. */
export async function installExtension(box: Sandbox, codeServer: CodeServer, vsix: string) {
  const extensions = box.path('extensions');
  const args = [...argumentsOf(box, codeServer, extensions), '--install-extension', vsix];
  const { status, stderr } = await box.run('.', codeServer.node, args, { env: environmentOf(box) });
  if (status !== 0) throw new Error(`${vsix} was not installed:\n${stderr}`);
  return extensions;
}

/** Starts code-server on loopback with a folder of extensions, for as long as the sandbox lasts. Returns its URL. */
export async function startCodeServer(
  box: Sandbox,
  codeServer: CodeServer,
  extensions: string,
  flags: string[],
) {
  for (const folder of ['data/User', 'data/Machine']) mkdirSync(box.path(folder), { recursive: true });
  writeFileSync(box.path('data/Machine/settings.json'), '{}');
  writeFileSync(box.path('data/User/settings.json'), JSON.stringify(SETTINGS));
  const keybindings = Object.entries(KEYS).map(([command, key]) => ({ command, key }));
  writeFileSync(box.path('data/User/keybindings.json'), JSON.stringify(keybindings));

  const args = argumentsOf(box, codeServer, extensions);
  args.push('--auth', 'none', '--bind-addr', '127.0.0.1:0', '--disable-telemetry', '--disable-update-check');
  args.push('--disable-getting-started-override', '--disable-proxy');
  const server = spawn(codeServer.node, [...args, ...flags], {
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

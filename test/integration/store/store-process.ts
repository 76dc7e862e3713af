import { buildSync } from 'esbuild';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { symlinkSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Sandbox } from '../../support/sandbox.ts';

/** The arguments that make Node run a job of store-child.ts. */
export function childArguments(box: Sandbox, ...job: string[]) {
  const outfile = box.path('store-child.mjs');
  if (!existsSync(outfile)) {
    const entryPoints = [join(import.meta.dirname, 'store-child.ts')];
    buildSync({ entryPoints, outfile, bundle: true, platform: 'node', format: 'esm', packages: 'external' });
    symlinkSync(join(import.meta.dirname, '../../../node_modules'), box.path('node_modules'), 'junction');
  }
  return [outfile, ...job];
}

export function startChild(box: Sandbox, ...job: string[]) {
  const child = spawn(process.execPath, childArguments(box, ...job), { stdio: ['pipe', 'pipe', 'inherit'] });
  const lines: string[] = [];
  createInterface(child.stdout).on('line', (line) => lines.push(line));
  const ended = once(child, 'close').then(([status]) => status);
  const kill = () => (child.kill('SIGKILL'), ended);
  box.defer(kill);
  return { child, lines, ended, kill };
}

/** Runs a job in a process that may not grow any file beyond a few MiB. */
export function runWithSmallFiles(box: Sandbox, ...job: string[]) {
  const command = [process.execPath, ...childArguments(box, ...job)];
  return box.run('.', 'sh', ['-c', 'ulimit -f 4096 && exec "$@"', 'sh', ...command]);
}

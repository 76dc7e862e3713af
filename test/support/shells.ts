// Runs commands from waiting shells. Node forks all of itself to start one, which costs more than most git commands.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export interface RunOptions {
  env?: Record<string, string | undefined>;
  input?: string | Uint8Array;
}

const idle: ReturnType<typeof startShell>[] = [];

const quoted = (text: string) => `'${text.replaceAll("'", `'\\''`)}'`;

/** It ends with this process, which it does not keep alive. */
function startShell() {
  const shell = spawn('/bin/sh', { env: {}, stdio: ['pipe', 'pipe', 'inherit'] });
  for (const handle of [shell, shell.stdin]) handle.unref();
  return shell;
}

/** The command's input and outputs are files, and a signal shows as a status above 128. */
export async function runInShell(cwd: string, command: string[], { env = {}, input }: RunOptions) {
  const stem = join(tmpdir(), `git-dht-test-${randomUUID()}`);
  const [stdin, stdout, stderr] = ['in', 'out', 'err'].map((suffix) => `${stem}.${suffix}`);
  if (input !== undefined) writeFileSync(stdin, input);
  const settings = Object.entries(env).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${value}`,
  );
  const words = (list: string[]) => list.map(quoted).join(' ');
  const script = `cd ${quoted(cwd)} && export ${words(settings)} && exec ${words(command)}`;
  const files = `<${quoted(input === undefined ? '/dev/null' : stdin)} >${quoted(stdout)} 2>${quoted(stderr)}`;

  const shell = idle.pop() ?? startShell();
  shell.stdout.ref();
  shell.stdin.write(`(${script}) ${files}; echo $?\n`);
  const status = Number(await once(shell.stdout, 'data'));
  shell.stdout.unref();
  idle.push(shell);

  const bytes = readFileSync(stdout);
  const result = { status, stdout: bytes.toString(), stderr: readFileSync(stderr, 'utf8'), bytes };
  for (const file of [stdin, stdout, stderr]) rmSync(file, { force: true });
  return result;
}

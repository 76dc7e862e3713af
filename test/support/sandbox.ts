import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { runInShell, type RunOptions } from './shells.ts';

export const DIST = join(import.meta.dirname, '../../dist');

/** A temporary folder with its own home, Git configuration and agent, and the built commands on PATH. */
export class Sandbox {
  readonly root = realpathSync.native(mkdtempSync(join(tmpdir(), 'git-dht-test-')));
  readonly env: Record<string, string | undefined> = {
    PATH: join(DIST, 'bin') + delimiter + process.env.PATH,
    HOME: this.root,
    GIT_DHT_HOME: this.path('agent-home'),
    GIT_CONFIG_NOSYSTEM: '1',
    GIT_TERMINAL_PROMPT: '0',
    LC_ALL: 'C',
  };
  private readonly cleanups: (() => unknown)[] = [];

  constructor() {
    const config = '[user]\nname = Test\nemail = test@example.com\n[init]\ndefaultBranch = main\n';
    // Newer versions of Git would leave their automatic maintenance running after the command has ended.
    writeFileSync(this.path('.gitconfig'), `${config}[maintenance]\nautoDetach = false\n`);
  }

  path(...parts: string[]) {
    return join(this.root, ...parts);
  }

  /** Runs a command in `cwd`, relative to the sandbox, and reports how it ended. */
  run(cwd: string, command: string, args: string[], options: RunOptions = {}) {
    return new Promise<{ status: number | null; stdout: string; stderr: string; bytes: Buffer }>(
      (resolve, reject) => {
        const child = spawn(command, args, { cwd: this.path(cwd), env: { ...this.env, ...options.env } });
        const out: Buffer[] = [];
        const err: Buffer[] = [];
        child.stdout.on('data', (data) => out.push(data));
        child.stderr.on('data', (data) => err.push(data));
        // A command may exit without reading its input.
        child.stdin.on('error', () => {}).end(options.input);
        child.on('error', reject).on('close', (status) => {
          const bytes = Buffer.concat(out);
          resolve({ status, stdout: bytes.toString(), stderr: Buffer.concat(err).toString(), bytes });
        });
      },
    );
  }

  /** Runs git, which may fail. */
  tryGit(cwd: string, args: string[], options?: RunOptions) {
    return this.run(cwd, 'git', args, options);
  }

  /** The same, more cheaply and without pipes. */
  quickGit(cwd: string, args: string[], { env, input }: RunOptions = {}) {
    if (!existsSync('/bin/sh')) return this.tryGit(cwd, args, { env, input });
    return runInShell(this.path(cwd), ['git', ...args], { env: { ...this.env, ...env }, input });
  }

  /** Runs git, which must succeed, and returns its output as bytes. */
  async gitBytes(cwd: string, args: string[], options?: RunOptions) {
    const result = await this.quickGit(cwd, args, options);
    if (result.status !== 0)
      throw new Error(`git ${args.join(' ')} exited with ${result.status}:\n${result.stderr}`);
    return result.bytes;
  }

  /** Runs git, which must succeed, and returns its trimmed output. */
  async git(cwd: string, ...args: string[]) {
    return (await this.gitBytes(cwd, args)).toString().trim();
  }

  /** Writes the files, commits everything and returns the commit's id. */
  async commit(repo: string, files: Record<string, string | Uint8Array>, message = 'change') {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(this.path(repo, name)), { recursive: true });
      writeFileSync(this.path(repo, name), content);
    }
    const quickly = ['-c', 'maintenance.auto=false', '-c', 'core.fsync=none'];
    await this.git(repo, ...quickly, 'add', '-A');
    await this.git(repo, ...quickly, 'commit', '-q', '--allow-empty', '-m', message);
    return this.git(repo, 'rev-parse', 'HEAD');
  }

  /** Runs `cleanup` before the folder is removed, latest first. */
  defer(cleanup: () => unknown) {
    this.cleanups.unshift(cleanup);
  }

  async dispose() {
    for (const cleanup of this.cleanups.splice(0)) await cleanup();
    rmSync(this.root, { recursive: true, force: true, maxRetries: 5 });
  }
}

/** A sandbox that lasts until the current test ends. */
export function sandbox() {
  const box = new Sandbox();
  onTestFinished(() => box.dispose());
  return box;
}

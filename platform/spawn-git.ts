// The one place that starts git, for the node, the agent and the commands. Each caller chooses the environment.
import {
  spawn,
  type ChildProcess,
  type ChildProcessWithoutNullStreams,
  type SpawnOptions,
  type StdioOptions,
} from 'node:child_process';
import { isAbsolute } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { DhtError, hasCode } from '../shared/errors.ts';
import { endProcess, programPath } from './processes.ts';
import { system, THIS_MACHINE } from './system.ts';

export interface GitProcessOptions {
  cwd?: string;
  env?: NodeJS.ProcessEnv;
  /** Three pipes by default. */
  stdio?: StdioOptions;
  /**
   * Gives git a session and process group of its own, so that nothing in it can open our terminal, and stopping
   * git stops what it started. A `guarded` group is also killed when git exits or this process dies.
   */
  group?: 'own' | 'guarded';
  input?: string | Buffer | Iterable<string> | AsyncIterable<Buffer>;
  signal?: AbortSignal;
  onStderr?: (text: string) => void;
  /** How many characters of standard error are kept, counted from its end. */
  maxStderr?: number;
}

export interface GitResult {
  /** Null if a signal ended git. */
  status: number | null;
  stdout: Buffer;
  stderr: string;
}

/** Kills git's whole process group when our end of descriptor 3 closes, as it does even on SIGKILL. */
const GUARDED_GIT = '(read -r _ <&3; kill -s KILL 0) >/dev/null 2>&1 & exec "$0" "$@" 3<&-';
/** How long the programs of a guarded group get to close their pipes after they were killed. */
const GUARDED_EXIT_MS = 5000;

let chosenGit = process.env.GIT_DHT_GIT;

/** Makes this process run the git at `path`, such as an editor's. PATH is searched only while no program is there. */
export function chooseGit(path: string | undefined): void {
  chosenGit = path;
}

/** The absolute path of the git that this process runs, if there is one. */
export function findGit(env?: NodeJS.ProcessEnv): string | undefined {
  if (chosenGit && isAbsolute(chosenGit) && THIS_MACHINE.isProgram(chosenGit)) return chosenGit;
  return system.findProgram('git', env);
}

/** Only starts git, for a caller that holds a conversation with it. All others use `GitProcess` or `execGit`. */
export function spawnGit(
  args: string[],
  options?: SpawnOptions & { stdio?: undefined },
): ChildProcessWithoutNullStreams;
export function spawnGit(args: string[], options: SpawnOptions): ChildProcess;
export function spawnGit(args: string[], options: SpawnOptions = {}): ChildProcess {
  const program = findGit(options.env) ?? programPath('git', options.env);
  return spawn(program, args, { windowsHide: true, argv0: 'git', ...options });
}

/** Runs git to its end. An exit status other than 0 is not an error. */
export async function execGit(args: string[], options?: GitProcessOptions): Promise<GitResult> {
  return new GitProcess(args, options).result();
}

/**
 * One run of git. The constructor starts it and writes its input. The caller then calls `result`, or reads standard
 * output and calls `wait`. An abort, a failure of the input or a call of `stop` ends git early, and `wait` throws
 * the cause. If git is not installed, the cause has the reason `git-not-found`.
 */
export class GitProcess {
  readonly child: ChildProcess;
  /** The end of standard error so far. */
  stderr = '';
  private readonly group: GitProcessOptions['group'];
  private readonly closed: Promise<number | null>;
  private failure: unknown;

  constructor(args: string[], options: GitProcessOptions = {}) {
    const { cwd, env, stdio, group, input = '', signal, onStderr, maxStderr = 4000 } = options;
    signal?.throwIfAborted();
    const detached = group !== undefined && system.hasProcessGroups;
    const common = { cwd, env, detached };
    const guarded = detached && group === 'guarded' && findGit(env);
    const child = guarded
      ? spawn('/bin/sh', ['-c', GUARDED_GIT, guarded, ...args], { ...common, stdio: Array(4).fill('pipe') })
      : spawnGit(args, { ...common, stdio });
    this.child = child;
    this.group = group;

    const abort = (): void => this.stop(signal?.reason);
    signal?.addEventListener('abort', abort);
    this.closed = new Promise((resolve) => child.on('close', resolve));
    child.on('close', () => signal?.removeEventListener('abort', abort));
    child.on('error', (error) => {
      // Node reports a missing working directory in the same way.
      const message = `cannot run git${cwd ? ` in ${cwd}` : ''}; check that git is on PATH`;
      this.stop(hasCode(error, 'ENOENT') ? new DhtError('git-not-found', message) : error);
    });
    child.on('exit', () => {
      if (group === 'guarded') this.kill();
      if (group === 'guarded' || this.failure) this.closePipesSoon();
    });
    child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      this.stderr = (this.stderr + text).slice(-maxStderr);
      onStderr?.(text);
    });

    // Git may stop reading early, and then its exit status tells why.
    child.stdin?.on('error', () => {});
    if (typeof input === 'string' || Buffer.isBuffer(input)) child.stdin?.end(input);
    else if (child.stdin) {
      const source = Readable.from(this.stopOnError<string | Buffer>(input), { objectMode: false });
      pipeline(source, child.stdin).catch(() => {});
    }
  }

  /** Yields standard output, then waits as `wait` does. Git is gone when the iteration ends, however it ends. */
  async *output(): AsyncGenerator<Buffer> {
    try {
      if (this.child.stdout) yield* this.stopOnError<Buffer>(this.child.stdout);
      await this.wait();
    } finally {
      this.kill();
      await this.closed;
    }
  }

  async result(): Promise<GitResult> {
    const parts: Buffer[] = [];
    this.child.stdout?.on('data', (part: Buffer) => parts.push(part));
    const status = await this.wait();
    return { status, stdout: Buffer.concat(parts), stderr: this.stderr };
  }

  /** Returns the exit status once git has exited and its pipes have closed. */
  async wait(): Promise<number | null> {
    const status = await this.closed;
    if (this.failure) throw DhtError.from(this.failure);
    return status;
  }

  stop(cause: unknown): void {
    this.failure ??= cause;
    this.kill();
    // Standard error stays open until git exits, so that a broken pipe cannot interrupt its clean-up.
    this.child.stdin?.destroy();
    this.child.stdout?.destroy();
    if (this.child.exitCode !== null || this.child.signalCode !== null) this.closePipesSoon();
  }

  private kill(): void {
    const { child, group } = this;
    if (group === 'guarded' && system.hasProcessGroups) child.stdio[3]?.destroy();
    else endProcess(child, { leadsGroup: group !== undefined });
  }

  /** A program that git started may outlive it and hold the other ends of the pipes open. */
  private closePipesSoon(): void {
    const { stdin, stdout, stderr } = this.child;
    const close = (): void => [stdin, stdout, stderr].forEach((pipe) => pipe?.destroy());
    const timer = setTimeout(close, this.group === 'guarded' ? GUARDED_EXIT_MS : 0);
    void this.closed.then(() => clearTimeout(timer));
  }

  /** Stops git if `source` itself fails, as opposed to whatever reads it. */
  private async *stopOnError<T>(source: Iterable<T> | AsyncIterable<T>): AsyncGenerator<T> {
    let reading = true;
    try {
      for await (const part of source) {
        reading = false;
        yield part;
        reading = true;
      }
    } catch (error) {
      if (reading) this.stop(error);
    }
  }
}

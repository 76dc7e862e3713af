import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync } from 'node:fs';
import { expect } from 'vitest';
import type { Sandbox } from './sandbox.ts';
import type { RunOptions } from './shells.ts';

/** `npm start` or its script, in a process group of its own, as a terminal would run it. */
export class DemoProcess {
  output = '';
  readonly status: Promise<number | null>;
  private readonly child: ChildProcess;
  private readonly temporary: string;
  private ended = false;

  constructor(
    private readonly box: Sandbox,
    cwd: string,
    [command, ...args]: string[],
    env: RunOptions['env'] = {},
  ) {
    this.temporary = box.path("it's $temporary");
    mkdirSync(this.temporary, { recursive: true });
    this.child = spawn(command, args, {
      cwd: box.path(cwd),
      env: { ...box.env, PATH: process.env.PATH, ...env, TMPDIR: this.temporary },
      stdio: 'pipe',
      detached: true,
    });
    for (const stream of [this.child.stdout!, this.child.stderr!])
      stream.on('data', (data) => (this.output += data));
    this.status = once(this.child, 'close').then(([status]) => ((this.ended = true), status));
    box.defer(() => this.signal('SIGKILL'));
  }

  get url() {
    return /^ {2}URL +(.*)$/m.exec(this.output)![1];
  }

  /** Relative to the sandbox. */
  get clone() {
    return /^ {2}Clone +(.*)$/m.exec(this.output)![1].slice(this.box.root.length);
  }

  async printed(pattern: RegExp, timeout = 60_000) {
    await expect.poll(() => this.ended || pattern.test(this.output), { timeout }).toBe(true);
    expect(this.output).toMatch(pattern);
  }

  ready(timeout?: number) {
    return this.printed(/clone: live/, timeout);
  }

  /** Pastes the suggested commands into a shell, and waits for the prefetch that they cause. */
  async followSteps() {
    const input = this.output
      .slice(this.output.indexOf('Git DHT is running'), this.output.indexOf('Ctrl-C'))
      .match(/^ {4}.*\n/gm)!
      .join('');
    const result = await this.box.run('.', 'sh', ['-e'], { input, env: { PATH: process.env.PATH } });
    expect(result.status, result.stderr).toBe(0);
    await this.printed(/origin: prefetched 1 ref/);
    return result;
  }

  pressEnter() {
    this.child.stdin!.write('\n');
  }

  /** Signals the whole group, as Ctrl-C does, or only its leader. Returns whether anything was there. */
  signal(signal: NodeJS.Signals | 0, { group = true } = {}) {
    try {
      return process.kill(group ? -this.child.pid! : this.child.pid!, signal);
    } catch {
      return false;
    }
  }

  async expectNothingLeft() {
    await expect.poll(() => this.ended).toBe(true);
    await expect.poll(() => this.signal(0)).toBe(false);
    expect(readdirSync(this.temporary).filter((name) => name.startsWith('git-dht'))).toEqual([]);
  }
}

import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { DIST, type Sandbox } from './sandbox.ts';

/** The built `git-dht-node serve`, on loopback. It keeps its port and data across restarts. */
export class NodeProcess {
  url = '';
  /** Set if the flags have `--ssh-listen`. */
  sshUrl = '';
  /** Set if the flags have `--peer-cert`. Another node takes it as its `--seed`. */
  peerAddress = '';
  log = '';
  /** The words before the command, such as those that enter a network namespace. */
  launcher: string[] = [];
  executable = join(DIST, 'bin/git-dht-node');
  private child: ChildProcess | undefined;

  constructor(
    private readonly box: Sandbox,
    readonly data = box.path('node-data'),
    private readonly flags: string[] = [],
  ) {
    box.defer(() => this.stop('SIGKILL'));
  }

  get pid() {
    return this.child?.pid;
  }

  async start() {
    const listen = this.url ? new URL(this.url).host : '127.0.0.1:0';
    // Unless a test asks for it, no repack starts behind its back.
    const flags = ['--listen', listen, '--data', this.data, '--quiet-seconds', '86400', ...this.flags];
    if (this.sshUrl) flags.push('--ssh-listen', new URL(this.sshUrl).host);
    const [program, ...args] = [...this.launcher, process.execPath, this.executable, 'serve', ...flags];
    const child = spawn(program, args, { env: this.box.env, stdio: ['ignore', 'pipe', 'pipe'] });
    this.child = child;
    child.stderr.on('data', (data) => (this.log += data));
    const awaited = new Map([['listening on', 'url']]);
    if (flags.includes('--ssh-listen')) awaited.set('ssh on', 'sshUrl');
    if (flags.includes('--peer-cert')) awaited.set('peering at', 'peerAddress');
    for await (const line of createInterface(child.stdout)) {
      const [, words, address] = /^(.*) (\S+)$/.exec(line) ?? [];
      if (awaited.has(words)) this[awaited.get(words)] = address;
      awaited.delete(words);
      if (awaited.size === 0) return this;
    }
    throw new Error(`the node did not start:\n${this.log}`);
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM') {
    const { child } = this;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    await once(child, 'exit');
  }

  repo(name = 'team/project') {
    return `${this.url}/${name}.git`;
  }
}

export function startNodeProcess(box: Sandbox, ...flags: string[]) {
  return new NodeProcess(box, undefined, flags).start();
}

// Overlays without the rest of a node, several to a process, so that fifty fit on a small machine.
import { build } from 'esbuild';
import { spawn, type ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { join } from 'node:path';
import type { PeerFlags } from '../../server/cli/peer-flags.ts';
import type { TestAuthority } from '../support/federation-certificates.ts';
import type { Sandbox } from '../support/sandbox.ts';
import type { Host } from './network.ts';
import type { Calls } from './peer-process.ts';

/** Bundles peer-process.ts, which then starts in a fraction of the time. Returns how to start it on a host. */
export async function preparePeerProcesses(box: Sandbox) {
  const outfile = box.path('peer-process.cjs');
  const entryPoints = [join(import.meta.dirname, 'peer-process.ts')];
  const external = ['lmdb', '@grpc/grpc-js', '@aws-sdk/client-s3'];
  await build({ entryPoints, outfile, external, bundle: true, platform: 'node', logLevel: 'error' });
  return (host: Host) => new PeerProcess(box, host, outfile);
}

export class PeerProcess {
  readonly child: ChildProcess;
  private readonly answers = new EventEmitter().setMaxListeners(0);

  constructor(
    private readonly box: Sandbox,
    readonly host: Host,
    script: string,
  ) {
    this.child = spawn(...host.command(process.execPath, [script]), {
      env: { ...box.env, NODE_PATH: join(import.meta.dirname, '../../node_modules') },
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      serialization: 'advanced',
    });
    const exited = once(this.child, 'exit');
    box.defer(() => this.child.kill('SIGKILL') && exited);
    this.child.on('message', (answer: { id: string }) => this.answers.emit(answer.id, answer));
    this.child.on('exit', () => {
      if (this.answers.listenerCount('error')) this.answers.emit('error', new Error('a peer process ended'));
    });
  }

  async call<K extends keyof Calls>(name: K, ...args: Parameters<Calls[K]>) {
    const id = randomUUID();
    this.child.send([id, name, args]);
    const [{ result, error }] = await once(this.answers, id);
    if (error) throw new Error(error);
    return result as Awaited<ReturnType<Calls[K]>>;
  }

  /** Starts a peer of the host's region, with a store of its own. */
  async startPeer(ca: TestAuthority, flags: PeerFlags = {}, httpAddress = '') {
    const { region } = this.host;
    const folder = this.box.path(randomUUID());
    const peerCert = ca.write(`${folder}.pem`, region).path;
    const all = { peerCert, peerListen: { host: this.host.address, port: 0 }, ...flags };
    return { ...(await this.call('start', all, folder, httpAddress)), region, process: this };
  }
}

import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import type { Sandbox } from './sandbox.ts';

/** A loopback relay that counts what a node sends, and can hold it back or drop the connections. */
export class Valve {
  url = '';
  /** Bytes passed to the clients. */
  passed = 0;
  private limit = Infinity;
  private readonly pairs = new Map<Socket, Socket>();

  async start(box: Sandbox, target: string) {
    const url = new URL(target);
    const port = Number(url.port);
    const server = createServer((client) => this.relay(client, connect(port, '127.0.0.1')));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    box.defer(() => (server.close(), this.drop()));
    url.port = String(server.address().port);
    this.url = url.href;
    return this;
  }

  /** Passes about this many more bytes. */
  allow(bytes: number) {
    this.limit = this.passed + bytes;
    for (const node of this.pairs.values()) node.resume();
  }

  drop() {
    for (const pair of this.pairs) for (const socket of pair) socket.destroy();
  }

  /** How many bytes pass during `work`. */
  async during(work: () => Promise<unknown>) {
    const before = this.passed;
    await work();
    return this.passed - before;
  }

  private relay(client: Socket, node: Socket) {
    this.pairs.set(client, node);
    client.pipe(node);
    client.on('error', () => {}).on('close', () => (node.destroy(), this.pairs.delete(client)));
    node.on('error', () => {}).on('close', () => client.end());
    node.on('data', (data) => {
      client.write(data);
      if ((this.passed += data.length) >= this.limit) node.pause();
    });
  }
}

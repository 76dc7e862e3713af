import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import type { Sandbox } from './sandbox.ts';

/** A loopback relay that counts what a node sends, and can hold it back or drop the connections. */
export class Valve {
  url = '';
  /** Bytes passed to the clients. */
  passed = 0;
  /** Bytes passed to the node. */
  received = 0;
  /** The node's port. */
  port = 0;
  /** Is added to the way of each byte from the node. */
  delayMs = 0;
  private silence: 'none' | 'answers' | 'all' = 'none';
  private limit = Infinity;
  private stuck: Socket | undefined;
  private readonly pairs = new Map<Socket, Socket>();

  async start(box: Sandbox, target: string) {
    const url = new URL(target);
    this.port = Number(url.port);
    const server = createServer((client) => this.relay(client, connect(this.port, '127.0.0.1')));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    box.defer(() => (server.close(), this.drop()));
    url.port = String(server.address().port);
    this.url = url.href;
    return this;
  }

  /** Passes about this many more bytes. */
  allow(bytes: number) {
    this.limit = this.passed + bytes;
    this.stuck = undefined;
    for (const node of this.pairs.values()) node.resume();
  }

  /** Once a client sends more than a ping on a connection that is open now, loses what the node sends. */
  muteAtRequest() {
    let done = false;
    for (const client of this.pairs.keys())
      client.prependListener('data', ({ length }) => {
        if (done || length < 64) return;
        done = true;
        this.silence = 'answers';
      });
  }

  /** Loses all bytes, and closes nothing. */
  blackHole() {
    this.silence = 'all';
  }

  /** Ends `muteAtRequest` or `blackHole`, and drops the connections that have lost bytes. */
  restore() {
    this.silence = 'none';
    this.drop();
  }

  /** Holds only the connection that reached the limit, and lets all others flow. */
  holdStuck() {
    const { stuck } = this;
    this.allow(Infinity);
    stuck.pause();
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
    const toClient = (send: () => void) => (this.delayMs ? setTimeout(send, this.delayMs) : send());
    client.on('end', () => node.end());
    client.on('data', (data) => {
      if (this.silence === 'all') return;
      this.received += data.length;
      node.write(data);
    });
    client.on('error', () => {}).on('close', () => (node.destroy(), this.pairs.delete(client)));
    node.on('error', () => {}).on('close', () => toClient(() => client.end()));
    node.on('data', (data) => {
      if (this.silence !== 'none') return;
      toClient(() => client.write(data));
      if ((this.passed += data.length) < this.limit) return;
      this.stuck ??= node;
      node.pause();
    });
  }
}

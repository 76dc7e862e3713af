import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import type { Sandbox } from '../../support/sandbox.ts';

/** A loopback relay that sees what git sends to a node, and which ref updates the node acknowledges. */
export class Wiretap {
  url = '';
  uploaded = 0;
  readonly acknowledged = new Set<string>();
  /** Called as soon as either has changed. */
  onTraffic = () => {};

  async start(box: Sandbox, target: string) {
    const url = new URL(target);
    const port = Number(url.port);
    const server = createServer((client) => this.relay(client, connect(port, '127.0.0.1')));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    box.defer(() => server.close());
    url.port = String((server.address() as AddressInfo).port);
    this.url = url.href;
    return this;
  }

  private relay(client: Socket, node: Socket) {
    let answer = '';
    client.pipe(node).pipe(client);
    client.on('error', () => node.destroy());
    node.on('error', () => client.destroy());
    client.on('data', (data) => {
      this.uploaded += data.length;
      this.onTraffic();
    });
    node.on('data', (data) => {
      answer += data.toString('latin1');
      for (const [, ref] of answer.matchAll(/ok (refs\/\S+)\n/g)) this.acknowledged.add(ref);
      this.onTraffic();
    });
  }
}

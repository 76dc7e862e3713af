import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import type { Sandbox } from '../../support/sandbox.ts';
import { freePort } from '../servers.ts';

/** Whether what one party sends to another is held up. Parties have names such as `node-0`, `etcd-1` and `s3`. */
type Rule = (from: string, to: string) => boolean;

interface Flow {
  from: () => string;
  to: () => string;
  sink: Socket;
  /** Not yet passed on. `null` is the end of the stream. */
  held: (Buffer | null)[];
}

/** Loopback relays. A cut is silent: connections stay open and nothing arrives, as when a cable is pulled. */
export class Network {
  private readonly rules = new Set<Rule>();
  private readonly flows = new Set<Flow>();
  private readonly parties = new Map<number, string>();
  private readonly taps = new Set<{ from: string; to: string; text: string; act: () => void }>();

  constructor(private readonly box: Sandbox) {}

  /** Returns a port that leads to `port`. Without `caller`, callers are etcd members, which name themselves. */
  async relay(port: number, callee: string, caller?: string) {
    const server = createServer({ noDelay: true }, (client) => {
      const target = connect({ port, host: '127.0.0.1', noDelay: true });
      let name = caller;
      client.once('data', (data) => {
        name ??= this.parties.get(Number(/^x-peerurls: \S+:(\d+)/im.exec(data.toString('latin1'))?.[1]));
      });
      const [near, far] = [() => name ?? 'unnamed', () => callee];
      this.carry(client, { from: near, to: far, sink: target, held: [] });
      this.carry(target, { from: far, to: near, sink: client, held: [] });
    });
    const entrance = await freePort();
    await once(server.listen(entrance, '127.0.0.1'), 'listening');
    this.parties.set(entrance, callee);
    this.box.defer(() => (server.close(), this.flows.forEach(({ sink }) => sink.destroy())));
    return entrance;
  }

  /** Calls `act` once, when `from` sends `text` to a party whose name starts with `to`, before that is passed on. */
  tap(from: string, to: string, text: string, act: () => void) {
    this.taps.add({ from, to, text, act });
  }

  cut(rule: Rule) {
    this.rules.add(rule);
    const stuck = () => [...this.flows].filter(({ from, to, held }) => held.length > 0 && rule(from(), to()));
    return {
      holdsTraffic: () => stuck().length > 0,
      /** What was held arrives late, or is lost with its connection. */
      heal: (late: boolean) => {
        if (!late) for (const flow of stuck()) flow.held = [null];
        this.rules.delete(rule);
        for (const flow of this.flows) this.pass(flow);
      },
    };
  }

  private carry(source: Socket, flow: Flow) {
    const take = (data: Buffer | null) => (flow.held.push(data), this.pass(flow));
    this.flows.add(flow);
    source.on('error', () => {});
    source.on('data', (data) => {
      for (const tap of this.taps) {
        if (tap.from !== flow.from() || !flow.to().startsWith(tap.to) || !data.includes(tap.text)) continue;
        this.taps.delete(tap);
        tap.act();
      }
    });
    source.on('data', take).on('close', () => take(null));
  }

  private pass(flow: Flow) {
    for (const rule of this.rules) if (rule(flow.from(), flow.to())) return;
    for (const data of flow.held.splice(0)) {
      if (data === null) {
        flow.sink.destroySoon();
        this.flows.delete(flow);
      } else if (flow.sink.writable) flow.sink.write(data);
    }
  }
}

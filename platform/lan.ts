// Finds a federation's nodes on the local network by multicast DNS. Anyone there can answer, so these are only hints.
import type { MulticastDNS, ResponsePacket } from 'multicast-dns';
import { BlockList } from 'node:net';
import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { throttle } from '../shared/async/coalesce.ts';
import { fingerprint } from '../shared/identity/certificate.ts';

const SERVICE = '_git-dht._tcp.local';
const RECORD_SECONDS = 120;
const MAX_TEXT_BYTES = 255;
const MAX_PEER_ADDRESSES = 8;
const ANSWER_GAP_MS = 100;
/** An agent asks twice, as a packet may be lost, and listens this long after each question. */
const LISTEN_MS = 250;
const MAX_FOUND = 32;

export interface LanNode {
  locator: string;
  /** The multiaddr at which agents reach it over HTTP, or empty. */
  address: string;
  /** The multiaddrs at which other nodes reach it. */
  peerAddresses: string[];
}

interface LanOptions {
  authority: Uint8Array;
  found: (node: LanNode) => void;
  /** A node describes itself to whoever asks for its federation. An agent only asks. */
  self?: () => LanNode;
  failed?: (error: Error) => void;
}

/** Listens on each IPv4 interface from the first `ask` until `close`. */
export class Lan {
  private readonly sockets = new Map<string, MulticastDNS>();
  private readonly closed = new AbortController();
  private readonly name: string;
  private subnets = new BlockList();

  constructor(private readonly options: LanOptions) {
    this.name = `_${fingerprint(options.authority)}._sub.${SERVICE}`;
  }

  /** Asks on the interfaces that exist now. The answers go to `found`. */
  async ask(): Promise<void> {
    const { default: multicastDns } = await import('multicast-dns');
    if (this.closed.signal.aborted) return;
    const all = Object.values(networkInterfaces()).flatMap(
      (addresses) => addresses?.filter(({ family }) => family === 'IPv4') ?? [],
    );
    this.subnets = new BlockList();
    for (const { address, cidr } of all) this.subnets.addSubnet(address, Number(cidr?.split('/')[1] ?? 32));
    // Multicast also returns to this machine, so loopback is needed only if there is nothing else.
    const external = all.filter(({ internal }) => !internal);
    const wanted = (external.length > 0 ? external : all).map(({ address }) => address);
    for (const address of this.sockets.keys()) if (!wanted.includes(address)) this.drop(address);
    for (const address of wanted) {
      if (!this.sockets.has(address))
        this.listen(address, multicastDns({ interface: address, bind: '0.0.0.0' }));
      this.sockets.get(address)?.query([{ name: this.name, type: 'PTR' }]);
    }
  }

  close(): void {
    this.closed.abort();
    for (const address of this.sockets.keys()) this.drop(address);
  }

  private drop(address: string): void {
    this.sockets.get(address)?.destroy();
    this.sockets.delete(address);
  }

  private listen(address: string, socket: MulticastDNS): void {
    const { self, found, failed } = this.options;
    this.sockets.set(address, socket);
    socket.on('error', (error) => {
      if (this.sockets.get(address) !== socket) return;
      this.drop(address);
      failed?.(error);
    });
    socket.on('response', (packet, sender) => {
      if (this.subnets.check(sender.address)) for (const node of this.nodesIn(packet)) found(node);
    });
    if (!self) return;
    const answer = throttle(ANSWER_GAP_MS, this.closed.signal, () => this.describe(socket, self()));
    socket.on('query', ({ questions }, sender) => {
      if (this.subnets.check(sender.address) && questions.some(({ name }) => name === this.name)) answer();
    });
  }

  private describe(socket: MulticastDNS, { locator, address, peerAddresses }: LanNode): void {
    const instance = `${locator}.${SERVICE}`;
    const peers = peerAddresses.slice(0, MAX_PEER_ADDRESSES).map((peer, index) => `peer${index}=${peer}`);
    const texts = ['txtvers=1', `locator=${locator}`, `http=${address}`, ...peers];
    const data = texts.filter((text) => Buffer.byteLength(text) <= MAX_TEXT_BYTES);
    socket.respond([
      { name: this.name, type: 'PTR', ttl: RECORD_SECONDS, data: instance },
      { name: instance, type: 'TXT', ttl: RECORD_SECONDS, data },
    ]);
  }

  private *nodesIn({ answers }: ResponsePacket): Generator<LanNode> {
    const instances = answers.flatMap((one) =>
      one.type === 'PTR' && one.name === this.name ? one.data : [],
    );
    for (const answer of answers) {
      if (answer.type !== 'TXT' || !instances.includes(answer.name)) continue;
      const texts = [answer.data].flat().map(String);
      const values = (key: string): string[] =>
        texts.flatMap((text) => new RegExp(`^${key}=([!-~]+)$`).exec(text)?.[1] ?? []);
      const [locator] = values('locator');
      if (values('txtvers')[0] !== '1' || !/^\w{46}$/.test(locator ?? '')) continue;
      const peerAddresses = values('peer\\d').slice(0, MAX_PEER_ADDRESSES);
      yield { locator, address: values('http')[0] ?? '', peerAddresses };
    }
  }
}

/** Lists the nodes that answer within half a second, or until `signal` aborts. Without multicast it finds none. */
export async function findLanNodes(
  authority: Uint8Array,
  signal?: AbortSignal,
): Promise<{ locator: string; address: string }[]> {
  // A false answer with a node's locator must not displace the true one.
  const nodes = new Map<string, { locator: string; address: string }>();
  const lan = new Lan({
    authority,
    found({ locator, address }) {
      if (address && nodes.size < MAX_FOUND) nodes.set(`${locator} ${address}`, { locator, address });
    },
  });
  try {
    for (let round = 0; round < 2 && !signal?.aborted; round++) {
      await lan.ask();
      await sleep(LISTEN_MS, undefined, { signal });
    }
  } catch {
    // The nodes found so far are the result, also on a system that cannot list its interfaces.
  } finally {
    lan.close();
  }
  return [...nodes.values()];
}

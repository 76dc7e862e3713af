// Builds a node's overlay from its parts.
import type { Stream } from '@libp2p/interface';
import { LRUCache } from 'lru-cache';
import { lookup } from 'node:dns/promises';
import { setMaxListeners } from 'node:events';
import { Lan, type LanNode } from '../../platform/lan.ts';
import { LinkedController } from '../../shared/async/signals.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { locatorOf, rawPublicKey } from '../../shared/identity/proof.ts';
import {
  announcedAddresses,
  isPeerAddress,
  toPeerAddress,
  usableAddresses,
  type HostPort,
} from './addresses.ts';
import { Admission, type Admitted } from './admission.ts';
import { Announcer } from './announcer.ts';
import type { CertificateFile } from './certificate-file.ts';
import { ContactBook } from './contacts.ts';
import { Dht } from './dht.ts';
import { Dialer } from './dialer.ts';
import { PeerDuplex } from './duplex.ts';
import { createHost, MAX_STREAMS, type Host } from './host.ts';
import { locatorOfPeer } from './keys.ts';
import { Lookups } from './lookup.ts';
import type { Member, Overlay, OverlayContext, PeerStream } from './overlay.ts';
import { Sessions } from './sessions.ts';
import { nodeTopic, regionTopic, repositoryTopic, topicsOf } from './topics.ts';
import { Trust } from './trust.ts';
import { Warnings } from './warnings.ts';

const STREAM_PROTOCOL = '/git-dht/stream/1';
const CONTACTS_MS = 60_000;
const LAN_MS = 5000;
const MAX_LAN_DIALS = 64;

export interface NetworkOptions {
  /** The file of `--peer-cert`, and what it held at the start. */
  path: string;
  file: CertificateFile;
  listen: HostPort;
  advertise?: HostPort;
  seeds: string[];
  lan: boolean;
}

export class Network implements Overlay {
  readonly announcer: Announcer;
  readonly dht: Dht;
  private readonly self: Member;
  private readonly sessions: Sessions;
  private readonly contacts: ContactBook;
  private readonly dialer: Dialer;
  private readonly lookups: Lookups;
  private readonly closed = new AbortController();
  private accept: ((opened: PeerStream) => void) | undefined;
  private lan: Lan | undefined;

  private constructor(
    private readonly host: Host,
    private readonly trust: Trust,
    private readonly warnings: Warnings,
    seeds: string[],
    private readonly context: OverlayContext,
  ) {
    const { meta, log } = context;
    const { region } = trust.own;
    setMaxListeners(0, this.closed.signal);
    this.self = { locator: locatorOf(rawPublicKey(context.key)), region };
    const sessions = (this.sessions = new Sessions(host, trust, log));
    const contacts = (this.contacts = new ContactBook(meta, warnings));
    const dialer = (this.dialer = new Dialer(host, sessions, contacts, seeds, warnings));
    const dht = (this.dht = new Dht(host, dialer, contacts));
    this.lookups = new Lookups({ host, sessions, contacts, dialer, dht, region, log });
    this.announcer = new Announcer(topicsOf(this.self), dht);
  }

  static async start(options: NetworkOptions, context: OverlayContext): Promise<Network> {
    const { path, file, listen, advertise, seeds } = options;
    const warnings = new Warnings(context.log);
    const trust = new Trust(path, file, context, warnings);
    const { address } = await lookup(listen.host).catch(cannotListen);
    const host = await createHost({
      key: context.key,
      listen: toPeerAddress({ host: address, port: listen.port }),
      announced: (listening) => announcedAddresses(listening, listen, advertise),
      secure: (noise) =>
        new Admission(noise, {
          trust,
          warnings,
          ownAddresses: () => network.addresses,
          admitted: (result) => network.admitted(result),
        }),
    });
    const network: Network = new Network(host, trust, warnings, seeds, context);
    try {
      await network.join(options.lan);
    } catch (error) {
      await network.close();
      throw error;
    }
    return network;
  }

  get address(): string {
    return `${this.addresses[0]}/p2p/${this.host.peerId.toString()}`;
  }

  get certificate(): Uint8Array {
    return this.trust.endorsement;
  }

  get revocations(): Uint8Array {
    return this.trust.revocations.bytes;
  }

  peers(): Member[] {
    return this.sessions.all().map(({ member }) => member);
  }

  onPeersChanged(changed: () => void): void {
    this.sessions.onChange(changed);
  }

  findRegion(region: string, signal: AbortSignal): AsyncIterable<Member> {
    return this.find(regionTopic(region), signal);
  }

  findHolders(name: string, signal: AbortSignal): AsyncIterable<Member> {
    return this.find(repositoryTopic(name), signal);
  }

  announce(name: string): void {
    this.announcer.use(name, repositoryTopic);
  }

  withdraw(name: string): void {
    this.announcer.withdraw(name);
    void this.dht.stopProviding(repositoryTopic(name));
  }

  async open(locator: string, signal: AbortSignal): Promise<PeerStream> {
    let cause: unknown;
    for await (const peer of this.find(nodeTopic(locator), signal)) {
      try {
        const session = this.sessions.get(locator);
        if (!session) break;
        return {
          peer,
          stream: new PeerDuplex(await this.sessions.openStream(session, STREAM_PROTOCOL, signal)),
        };
      } catch (error) {
        signal.throwIfAborted();
        cause = error;
        break;
      }
    }
    throw new DhtError('unreachable', `cannot reach the node ${printable(locator)}`, { locator, cause });
  }

  onStream(accept: (opened: PeerStream) => void): void {
    this.accept = accept;
  }

  disconnect(locator: string): void {
    this.sessions.drop(locator, 'the peer does not answer');
  }

  async close(): Promise<void> {
    this.closed.abort();
    this.lan?.close();
    this.dialer.close();
    this.announcer.close();
    this.sessions.close();
    await this.dht.close();
    await this.trust.close();
    await this.host.stop();
  }

  private get addresses(): string[] {
    return usableAddresses(this.host.getMultiaddrs().map(String));
  }

  private async join(onLan: boolean): Promise<void> {
    const { host } = this;
    await this.trust.start();
    await this.sessions.start();
    await this.lookups.start();
    const limits = { maxInboundStreams: MAX_STREAMS, maxOutboundStreams: MAX_STREAMS };
    await host.handle(
      STREAM_PROTOCOL,
      (stream, { remotePeer }) => this.receive(stream, locatorOfPeer(remotePeer)),
      limits,
    );
    this.dht.onTableChange = () => this.announcer.tableChanged();
    await this.dht.start();
    await Promise.resolve(host.start()).catch(cannotListen);

    // Each node writes before it reads, so of two that start at once, at least one finds the other.
    await this.refreshContacts();
    this.repeat(CONTACTS_MS, () => this.refreshContacts());
    this.dialer.start();
    if (onLan) this.joinLan();
  }

  private admitted(result: Admitted): void {
    this.closed.signal.throwIfAborted();
    // A seed's address has led to this node itself. libp2p ends that connection next.
    if (locatorOf(result.key) === this.self.locator) return;
    this.sessions.add(result);
    void this.contacts.note(result, result.certificate.region);
  }

  private async refreshContacts(): Promise<void> {
    const { contacts, addresses } = this;
    await contacts.note({ key: rawPublicKey(this.context.key), addresses }, this.self.region);
    for (const { member } of this.sessions.all()) {
      const known = contacts.get(member.locator);
      if (known) await contacts.note(known, member.region);
    }
    await contacts.load();
  }

  private joinLan(): void {
    const { locator } = this.self;
    // Anyone on the LAN can answer, so the dials that answers cause are bounded.
    const dialled = new LRUCache<string, true>({ max: MAX_LAN_DIALS, ttl: LAN_MS / 2 });
    const found = (node: LanNode): void => {
      if (node.locator === locator || this.sessions.get(node.locator)) return;
      dialled.purgeStale();
      for (const address of node.peerAddresses.filter(isPeerAddress)) {
        if (dialled.has(address) || dialled.size === MAX_LAN_DIALS) continue;
        dialled.set(address, true);
        this.dialer.dial(address).catch(() => {});
      }
    };
    const failed = ({ message }: Error): void => this.warnings.warn(`LAN discovery has failed (${message})`);
    const self = (): LanNode => ({
      locator,
      address: this.context.httpAddress,
      peerAddresses: this.addresses.map((address) => `${address}/p2p/${this.host.peerId.toString()}`),
    });
    const lan = (this.lan = new Lan({ authority: this.trust.own.authority, self, found, failed }));
    const ask = (): Promise<void> => lan.ask().catch(failed);
    void ask();
    this.repeat(LAN_MS, ask);
  }

  private repeat(ms: number, work: () => Promise<void>): void {
    const failed = (error: unknown): void => this.warnings.warn(DhtError.from(error).message);
    const timer = setInterval(() => void work().catch(failed), ms);
    this.closed.signal.addEventListener('abort', () => clearInterval(timer));
  }

  private receive(stream: Stream, locator: string): void {
    const session = this.sessions.get(locator);
    if (!session || !this.accept) throw new DhtError('unreachable', 'the node is not ready');
    this.accept({ peer: session.member, stream: new PeerDuplex(stream) });
  }

  private async *find(topic: string, signal: AbortSignal): AsyncGenerator<Member> {
    const either = new LinkedController(signal, this.closed.signal);
    try {
      for await (const { member } of this.lookups.find(topic, either.signal)) yield member;
    } finally {
      either.unlink();
    }
  }
}

function cannotListen(cause: unknown): never {
  const { message } = DhtError.from(cause);
  // libp2p wraps the system's message in a paragraph of its own.
  const problem = /(?:listen|getaddrinfo) E[^\n]*/.exec(message)?.[0] ?? message;
  const advice = 'choose another address with --peer-listen';
  throw new DhtError('cannot-listen', printable(`cannot listen for peers (${problem})`), { advice, cause });
}

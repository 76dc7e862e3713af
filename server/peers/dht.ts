// Runs libp2p's Kademlia over this node's sessions, and offers its operations in terms of topics.
import type { AbortOptions, Connection, PeerId, PeerInfo, Stream } from '@libp2p/interface';
import type { KadDHT, KadDHTComponents } from '@libp2p/kad-dht';
import { LRUCache } from 'lru-cache';
import { createHash } from 'node:crypto';
import pLimit from 'p-limit';
import { Backoff } from '../../shared/async/backoff.ts';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { MAX_ADDRESSES, toLibp2pAddress, usableAddresses } from './addresses.ts';
import type { ContactBook, Hint } from './contacts.ts';
import type { Dialer } from './dialer.ts';
import { MAX_STREAMS, newestConnection, type Host } from './host.ts';
import { locatorOfPeer, publicKeyOf } from './keys.ts';
import { kadDHT, passthroughMapper, start, stop } from './libp2p.ts';
import { ProviderRecords } from './provider-records.ts';
import { dhtKey } from './topics.ts';

/** The number of peers that store each record, and that a query asks at once. */
const K = 8;
/** A node makes connections of its own accord until it has this many peers at each distance. */
const MIN_PER_BUCKET = 3;
const REQUEST_TIMEOUT_MS = 5000;
const QUERY_TIMEOUT_MS = 20_000;
const MAX_JOIN_PAUSE_MS = 60_000;
const MAX_FILLING_DIALS = 3;
const MAX_KNOWN_PEERS = 4096;

/** The members of kad-dht's class that we use, and that its published type leaves out. */
interface Kademlia extends KadDHT {
  routingTable: EventTarget & {
    size: number;
    add(peer: PeerId): Promise<void>;
    remove(peer: PeerId): Promise<void>;
  };
  /** It is called for each peer that an answer names. */
  onPeerConnect(peer: PeerInfo): Promise<void>;
}

/** A node that provides a topic. */
export interface Provider extends Hint {
  /** The length of the chain of peers that led to the record. It is 0 for a record that this node holds. */
  hops: number;
}

/** It answers and makes queries between `start` and `close`. Its routing table holds only connected peers. */
export class Dht {
  readonly records = new ProviderRecords();
  /** It is called when a peer has entered or left the routing table. */
  onTableChange = (): void => {};
  private readonly kademlia: Kademlia;
  private readonly addresses = new LRUCache<string, PeerInfo['multiaddrs']>({ max: MAX_KNOWN_PEERS });

  /** The bucket of each peer that is connected, or is being dialled to fill that bucket. */
  private readonly buckets = new Map<string, number>();

  private readonly filling = pLimit(MAX_FILLING_DIALS);
  private readonly joinBackoff = new Backoff(2000, MAX_JOIN_PAUSE_MS);
  private joinTimer: NodeJS.Timeout | undefined;
  private isQuerying = false;
  private isClosed = false;

  constructor(
    private readonly host: Host,
    private readonly dialer: Dialer,
    private readonly contacts: ContactBook,
  ) {
    this.kademlia = kadDHT({
      protocol: '/git-dht/kad/1',
      clientMode: false,
      // By default it drops private addresses.
      peerInfoMapper: passthroughMapper,
      kBucketSize: K,
      alpha: K,
      disjointPaths: 1,
      allowQueryWithZeroPeers: true,
      initialQuerySelfInterval: MAX_JOIN_PAUSE_MS,
      networkDialTimeout: { minTimeout: REQUEST_TIMEOUT_MS, maxTimeout: REQUEST_TIMEOUT_MS },
      maxInboundStreams: MAX_STREAMS,
      maxOutboundStreams: MAX_STREAMS,
    })(this.components()) as Kademlia;
  }

  get tableSize(): number {
    return this.kademlia.routingTable.size;
  }

  /** Whether it is looking for its neighbours just now. */
  get isJoining(): boolean {
    return this.isQuerying;
  }

  async start(): Promise<void> {
    const { host, kademlia } = this;
    const { routingTable } = kademlia;
    for (const event of ['peer:add', 'peer:remove'])
      routingTable.addEventListener(event, () => this.onTableChange());
    routingTable.addEventListener('peer:add', () => {
      if (this.tableSize > 1) return;
      this.joinBackoff.reset();
      void this.join();
    });
    host.addEventListener('connection:open', ({ detail: { remotePeer } }) => {
      const { addresses = [] } = this.contacts.get(locatorOfPeer(remotePeer)) ?? {};
      this.addresses.set(remotePeer.toString(), addresses.map(toLibp2pAddress));
      this.buckets.set(remotePeer.toString(), bucketOf(remotePeer, host.peerId));
      routingTable.add(remotePeer).catch(() => {});
    });
    // No connection is closed for being idle, so this peer has failed. Queries would wait for it, and pass it on.
    host.addEventListener('peer:disconnect', ({ detail: peer }) => {
      this.buckets.delete(peer.toString());
      routingTable.remove(peer).catch(() => {});
    });
    // kad-dht would dial every peer that it hears of, until it has 64 full buckets.
    kademlia.onPeerConnect = async (peer) => {
      if (this.heardOf(peer)) await this.fillBucket(peer);
    };
    await start(kademlia);
  }

  close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.joinTimer);
    this.filling.clearQueue();
    return stop(this.kademlia);
  }

  /** Fails unless the record has gone to at least half of the peers that should store it. */
  async provide(topic: string): Promise<void> {
    let sent = 0;
    const signal = AbortSignal.timeout(QUERY_TIMEOUT_MS);
    for await (const event of this.kademlia.provide(keyOf(topic), { signal }))
      if (event.name === 'PEER_RESPONSE' && event.messageName === 'ADD_PROVIDER') sent++;
    if (sent < Math.max(1, Math.min(K, this.tableSize) / 2))
      throw new DhtError('unreachable', 'too few peers have taken the record');
  }

  /** Deletes this node's own copy of its record. */
  stopProviding(topic: string): Promise<void> {
    return this.kademlia.cancelReprovide(keyOf(topic));
  }

  /** Yields providers as the answers arrive. One may come again, with the addresses that another peer has for it. */
  async *findProviders(topic: string, signal: AbortSignal): AsyncGenerator<Provider> {
    const hops = new Map([[this.host.peerId.toString(), 0]]);
    const reached = (peer: PeerId, distance: number): number => {
      if (!hops.has(peer.toString())) hops.set(peer.toString(), distance);
      return hops.get(peer.toString())!;
    };
    for await (const event of this.kademlia.findProviders(keyOf(topic), { signal })) {
      if (event.name === 'DIAL_PEER') reached(event.peer, 1);
      if (event.name !== 'PEER_RESPONSE') continue;
      const distance = reached(event.from, 1);
      for (const { id } of event.closer) reached(id, distance + 1);
      for (const provider of event.providers) yield { ...hintOf(provider), hops: distance };
    }
  }

  /**
   * kad-dht gets our own records, addresses and dialler. Admission has shown a peer's addresses and that it is alive, so
   * no identify or ping protocol is needed. libp2p's peer store would also take locks for each peer in each answer.
   */
  private components(): KadDHTComponents {
    const { peerId, privateKey, registrar, addressManager, events, logger } =
      this.host.services.inner.components;
    const infoOf = (id: PeerId): PeerInfo => ({
      id,
      multiaddrs: id.equals(peerId) ? this.host.getMultiaddrs() : (this.addresses.get(id.toString()) ?? []),
    });
    const connect = async (peer: PeerId, { signal }: AbortOptions = {}): Promise<Connection> => {
      if (!newestConnection(this.host, peer))
        await abortable(this.dialer.connect(hintOf(infoOf(peer))), signal);
      const connection = newestConnection(this.host, peer);
      if (!connection) throw new DhtError('unreachable', 'the peer cannot be reached');
      return connection;
    };
    const ours = {
      datastore: this.records,
      ping: { ping: connect },
      connectionManager: {
        isDialable: (multiaddrs: unknown[]) => multiaddrs.length > 0,
        openStream: async (peer: PeerId, protocol: string, options?: AbortOptions): Promise<Stream> =>
          (await connect(peer, options)).newStream(protocol, options),
      },
      peerStore: {
        all: () => [],
        getInfo: infoOf,
        get: (id: PeerId) => ({ id, addresses: infoOf(id).multiaddrs.map((multiaddr) => ({ multiaddr })) }),
        merge: (id: PeerId, { multiaddrs = [] }: Partial<PeerInfo>) => this.heardOf({ id, multiaddrs }),
      },
    };
    return {
      peerId,
      privateKey,
      registrar,
      addressManager,
      events,
      logger,
      ...ours,
    } as unknown as KadDHTComponents;
  }

  /**
   * Looks for the peers that are closest to this node, which also makes it known to them. It does that again soon while
   * it has few peers, and otherwise rarely, which joins two parts of a federation that only a few connections link.
   */
  private async join(): Promise<void> {
    if (this.isClosed || this.isQuerying) return;
    clearTimeout(this.joinTimer);
    this.isQuerying = true;
    try {
      const signal = AbortSignal.timeout(QUERY_TIMEOUT_MS);
      for await (const { name } of this.kademlia.getClosestPeers(this.host.peerId.toMultihash().bytes, {
        signal,
      }))
        if (name === 'FINAL_PEER') break;
    } catch {
      // The next query tries again.
    }
    this.isQuerying = false;
    const pauseMs = this.tableSize < K ? this.joinBackoff.next() : MAX_JOIN_PAUSE_MS;
    this.joinTimer = setTimeout(() => void this.join(), pauseMs).unref();
  }

  /** Connects to a peer if this node has few peers in all, or few at that one's distance. */
  private async fillBucket(peer: PeerInfo): Promise<void> {
    const { buckets, host } = this;
    const name = peer.id.toString();
    const bucket = bucketOf(peer.id, host.peerId);
    const others = [...buckets.values()].filter((other) => other === bucket).length;
    if (buckets.has(name) || (buckets.size >= K && others >= MIN_PER_BUCKET)) return;
    const hint = hintOf(peer);
    buckets.set(name, bucket);
    await this.filling(() => this.dialer.connect(hint));
    if (!newestConnection(host, peer.id)) buckets.delete(name);
  }

  /** Notes where a peer is said to be, unless it is connected and has said that itself. Returns whether it did. */
  private heardOf({ id, multiaddrs }: PeerInfo): boolean {
    if (multiaddrs.length === 0 || id.equals(this.host.peerId) || newestConnection(this.host, id))
      return false;
    const all = [...multiaddrs.slice(0, MAX_ADDRESSES), ...(this.addresses.get(id.toString()) ?? [])];
    this.addresses.set(id.toString(), usableAddresses(all.map(String)).map(toLibp2pAddress));
    return true;
  }
}

/** The number of leading bits that the positions of two peers in the DHT share, up to 32. */
function bucketOf(peer: PeerId, self: PeerId): number {
  const [one, other] = [peer, self].map((id) => createHash('sha256').update(id.toMultihash().bytes).digest());
  return Math.clz32(one.readUInt32BE() ^ other.readUInt32BE());
}

/** libp2p has a later release of the package that defines the type of a key. */
function keyOf(topic: string): Parameters<KadDHT['provide']>[0] {
  return dhtKey(topic) as never;
}

function hintOf({ id, multiaddrs }: PeerInfo): Hint {
  return { key: publicKeyOf(id), addresses: usableAddresses(multiaddrs.map(String)) };
}

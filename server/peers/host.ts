// Configures libp2p. It is given no peer, and every protocol that a connection can negotiate has a name of our own.
import type { Identify } from '@libp2p/identify';
import type { Connection, ConnectionEncrypter, Libp2p, PeerId } from '@libp2p/interface';
import type { KadDHT, KadDHTComponents } from '@libp2p/kad-dht';
import type { Ping } from '@libp2p/ping';
import type { KeyObject } from 'node:crypto';
import { isPeerAddress, toLibp2pAddress } from './addresses.ts';
import { toLibp2pKey } from './keys.ts';
import { createLibp2p, identify, kadDHT, noise, passthroughMapper, ping, tcp, yamux } from './libp2p.ts';
import type { ProviderRecords } from './provider-records.ts';

/** The size of a bucket, and the number of peers that store each record. */
const BUCKET_SIZE = 8;
const PARALLEL_QUERIES = 3;
/** A connection takes five round trips. */
export const DIAL_TIMEOUT_MS = 5000;
/** A stream can carry this much in each round trip, which is 100 MiB/s at 80 ms. */
const WINDOW_BYTES = 8 * 2 ** 20;
const PING_MS = 5000;
const MAX_CONNECTIONS = 1000;
export const MAX_STREAMS = 1024;

/** The part of kad-dht's routing table that we use. Its class has this field, and its published type does not. */
interface RoutingTable extends EventTarget {
  readonly size: number;
  remove(peer: PeerId): Promise<void>;
}

export type Dht = KadDHT & { routingTable: RoutingTable };
export type Host = Libp2p<{ dht: Dht; identify: Identify; ping: Ping }>;

interface HostOptions {
  key: KeyObject;
  listen: string;
  /** Chooses the addresses that peers are told, given those of the listener. */
  announced(listening: string[]): string[];
  /** Adds admission to Noise. */
  secure(noise: ConnectionEncrypter): ConnectionEncrypter;
  records: ProviderRecords;
}

/** Makes a host that has not started yet. */
export function createHost({ key, listen, announced, secure, records }: HostOptions): Promise<Host> {
  const dht = kadDHT({
    protocol: '/git-dht/kad/1',
    clientMode: false,
    // By default it drops private addresses.
    peerInfoMapper: passthroughMapper,
    kBucketSize: BUCKET_SIZE,
    alpha: PARALLEL_QUERIES,
    allowQueryWithZeroPeers: true,
    networkDialTimeout: { minTimeout: DIAL_TIMEOUT_MS, maxTimeout: DIAL_TIMEOUT_MS },
    maxInboundStreams: MAX_STREAMS,
    maxOutboundStreams: MAX_STREAMS,
  });
  return createLibp2p({
    start: false,
    privateKey: toLibp2pKey(key),
    nodeInfo: { userAgent: 'git-dht' },
    addresses: {
      listen: [listen],
      announceFilter: (listening) => announced(listening.map(String)).map(toLibp2pAddress),
    },
    transports: [tcp({ dialOpts: { noDelay: true }, listenOpts: { noDelay: true } })],
    connectionEncrypters: [(components) => secure(noise()(components))],
    streamMuxers: [
      yamux({
        keepAliveInterval: PING_MS,
        maxInboundStreams: 4 * MAX_STREAMS,
        maxOutboundStreams: 4 * MAX_STREAMS,
        maxEarlyStreams: MAX_STREAMS,
        // A stream whose reader has paused is reset if its buffer is smaller than its window.
        streamOptions: { maxStreamWindowSize: WINDOW_BYTES, maxReadBufferLength: 2 * WINDOW_BYTES },
      }),
    ],
    connectionGater: { denyDialMultiaddr: (address) => !isPeerAddress(address.toString()) },
    connectionManager: {
      maxConnections: MAX_CONNECTIONS,
      // Many nodes may share an address, and all of them return at once after a partition.
      inboundConnectionThreshold: MAX_CONNECTIONS,
      maxIncomingPendingConnections: MAX_CONNECTIONS / 2,
      maxParallelDials: MAX_CONNECTIONS / 2,
      dialTimeout: DIAL_TIMEOUT_MS,
      addressDialTimeout: DIAL_TIMEOUT_MS,
      reconnectRetries: 0,
      resolvers: {},
    },
    // Its pings would wait behind bulk data on a slow link, and then end the connection. Sessions finds dead ones.
    connectionMonitor: { enabled: false },
    // By default it forgets even a connected peer's addresses after an hour. Each new connection replaces them.
    peerStore: { maxAddressAge: Infinity, maxPeerAge: Infinity },
    services: {
      identify: identify({ protocolPrefix: 'git-dht' }),
      ping: ping({ protocolPrefix: 'git-dht', maxInboundStreams: 16, maxOutboundStreams: 16 }),
      dht: (components: KadDHTComponents) =>
        dht(Object.create(components, { datastore: { value: records } }) as KadDHTComponents) as Dht,
    },
  });
}

export function newestConnection(host: Host, peer: PeerId): Connection | undefined {
  return host.getConnections(peer).findLast(({ status }) => status === 'open');
}

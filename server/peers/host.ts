// Configures libp2p. It is given no peer, and every protocol that a connection can negotiate has a name of our own.
import type { Connection, ConnectionEncrypter, Libp2p, MessageStream, PeerId } from '@libp2p/interface';
import type { KadDHTComponents } from '@libp2p/kad-dht';
import type { KeyObject } from 'node:crypto';
import { Socket } from 'node:net';
import { isPeerAddress, toLibp2pAddress } from './addresses.ts';
import { toLibp2pKey } from './keys.ts';
import { createLibp2p, noise, tcp, yamux } from './libp2p.ts';

/** A connection takes four round trips, and both sides may be busy. */
const HANDSHAKE_TIMEOUT_MS = 10_000;
/** A stream can carry this much in each round trip, which is 100 MiB/s at 80 ms. */
const WINDOW_BYTES = 8 * 2 ** 20;
const PING_MS = 5000;
const MAX_CONNECTIONS = 1000;
export const MAX_STREAMS = 1024;

/** `inner` gives the DHT those parts of libp2p that only a service is handed. */
export type Host = Libp2p<{ inner: { components: Omit<KadDHTComponents, 'ping'> } }>;

interface HostOptions {
  key: KeyObject;
  listen: string;
  /** Chooses the addresses that peers are told, given those of the listener. */
  announced: (listening: string[]) => string[];
  /** Adds admission to Noise. */
  secure: (noise: ConnectionEncrypter) => ConnectionEncrypter;
}

/** Makes a host that has not started yet. */
export function createHost({ key, listen, announced, secure }: HostOptions): Promise<Host> {
  return createLibp2p({
    start: false,
    privateKey: toLibp2pKey(key),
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
      addressDialTimeout: HANDSHAKE_TIMEOUT_MS,
      inboundUpgradeTimeout: HANDSHAKE_TIMEOUT_MS,
      resolvers: {},
    },
    // Its pings would wait behind bulk data on a slow link, and then end the connection. Sessions finds dead ones.
    connectionMonitor: { enabled: false },
    services: { inner: (components) => ({ components }) },
  });
}

/**
 * libp2p writes each frame to the socket in several pieces, and with TCP_NODELAY each piece would be a packet. This
 * makes the writes of one turn of the event loop go out together.
 */
export function batchWrites(transport: MessageStream): void {
  const socket = 'socket' in transport ? transport.socket : undefined;
  if (!(socket instanceof Socket)) return;
  const write = socket.write.bind(socket);
  socket.write = (bytes: Uint8Array): boolean => {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(bytes);
  };
}

export function newestConnection(host: Host, peer: PeerId): Connection | undefined {
  return host.getConnections(peer).findLast(({ status }) => status === 'open');
}

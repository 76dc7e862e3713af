// What the rest of a node knows of the peer-to-peer network. This file imports nothing of libp2p.
import type { KeyObject } from 'node:crypto';
import type { Duplex } from 'node:stream';
import type { Logger } from 'pino';
import type { MetadataStore } from '../backend/metadata-store.ts';

/** What a node's certificate says of it. */
export interface Member {
  locator: string;
  region: string;
}

/** Bytes to and from an admitted peer, with back-pressure. It is destroyed when the peer's certificate stops being valid. */
export interface PeerStream {
  peer: Member;
  stream: Duplex;
}

/** A node's membership of the federation's network, from its start until `close`. It deals with admitted peers only. */
export interface Overlay {
  /** The multiaddr that other nodes can give to `--seed`. */
  readonly address: string;
  /** The proof that this node's key belongs to the federation, as an agent checks it. */
  readonly certificate: Uint8Array;
  /** The newest list of revoked certificates that this node has, signed by the authority. It may be empty. */
  readonly revocations: Uint8Array;

  /** The peers that are connected now. */
  peers(): Member[];
  /** Calls `changed` when a peer has been admitted, or has left. */
  onPeersChanged(changed: () => void): void;

  /** Yields other nodes of a region, each once, in the order of lookup. It ends when all sources have answered. */
  findRegion(region: string, signal: AbortSignal): AsyncIterable<Member>;
  /** Like `findRegion`, for the nodes of other regions that are said to hold a repository. These are only hints. */
  findHolders(name: string, signal: AbortSignal): AsyncIterable<Member>;
  /** Notes that this region holds a repository, and that it is in use. It is cheap enough to call for each request. */
  announce(name: string): void;
  withdraw(name: string): void;

  /** Finds the address of a node, connects to it, and opens a stream. */
  open(locator: string, signal: AbortSignal): Promise<PeerStream>;
  /** Sets the function that is given each stream which a peer opens. */
  onStream(accept: (opened: PeerStream) => void): void;
  /** Drops the connections to a node that has stopped answering, so that the next `open` makes a new one. */
  disconnect(locator: string): void;

  close(): Promise<void>;
}

/** What a node contributes to its overlay. */
export interface OverlayContext {
  /** The node's own Ed25519 key, from which its locator follows. */
  key: KeyObject;
  /** The multiaddr at which agents reach the node over HTTP, or empty. */
  httpAddress: string;
  /** The region's metadata store. */
  meta: MetadataStore;
  log: Logger;
}

/** What `--peer-cert` and the flags beside it say. */
export interface PeerSettings {
  region: string;
  rootRegion: string;
  /** The authority's raw Ed25519 public key. */
  authority: Uint8Array;
  /** Loads libp2p, and resolves once the node listens. It does not wait for any peer. */
  start(context: OverlayContext): Promise<Overlay>;
}

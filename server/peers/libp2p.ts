// Every value that we use of libp2p. The build makes this file a bundle of its own, which a plain node never loads.
import './with-resolvers.ts';

export { privateKeyFromRaw, publicKeyFromRaw } from '@libp2p/crypto/keys';
export { start, stop } from '@libp2p/interface';
export { kadDHT, passthroughMapper } from '@libp2p/kad-dht';
export { noise } from '@libp2p/noise';
export { peerIdFromPublicKey } from '@libp2p/peer-id';
export { tcp } from '@libp2p/tcp';
export { lpStream } from '@libp2p/utils';
export { yamux } from '@libp2p/yamux';
export { createLibp2p } from 'libp2p';

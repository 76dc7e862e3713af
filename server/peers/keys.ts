// Converts between a node's Ed25519 key, its libp2p peer id and its locator.
import type { PeerId, PrivateKey } from '@libp2p/interface';
import type { KeyObject } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';
import { locatorOf, rawPublicKey } from '../../shared/identity/proof.ts';
import { peerIdFromPublicKey, privateKeyFromRaw, publicKeyFromRaw } from './libp2p.ts';

export function toLibp2pKey(key: KeyObject): PrivateKey {
  const seed = Buffer.from(key.export({ format: 'jwk' }).d!, 'base64url');
  return privateKeyFromRaw(Buffer.concat([seed, rawPublicKey(key)]));
}

export function peerIdOf(publicKey: Uint8Array): PeerId {
  return peerIdFromPublicKey(publicKeyFromRaw(publicKey));
}

export function publicKeyOf(peer: PeerId): Uint8Array {
  if (peer.type === 'Ed25519') return peer.publicKey.raw;
  throw new DhtError('certificate-refused', "the node's key is not an Ed25519 key");
}

export function locatorOfPeer(peer: PeerId): string {
  return locatorOf(publicKeyOf(peer));
}

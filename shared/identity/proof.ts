import '../protobuf-runtime.ts';
import { base58btc } from 'multiformats/bases/base58';
import { create as multihash } from 'multiformats/hashes/digest';
import { createHash, createPublicKey, randomBytes, sign, verify, type KeyObject } from 'node:crypto';
import { DhtError } from '../errors.ts';
import { IdentityProof } from '../generated/wire.js';

const SHA2_256 = 0x12;
/** The length of a raw Ed25519 public key. */
export const KEY_BYTES = 32;
const SIGNATURE_BYTES = 64;

/** Matches the path of an identity request, and captures its challenge. */
export const IDENTITY_ROUTE = /^\/-\/identity\?challenge=([0-9a-f]{64})$/;

/** A node's name in the cluster: the SHA-256 multihash of its raw Ed25519 public key, in base 58. */
export function locatorOf(publicKey: Uint8Array): string {
  return base58btc.baseEncode(multihash(SHA2_256, createHash('sha256').update(publicKey).digest()).bytes);
}

export function rawPublicKey(privateKey: KeyObject): Buffer {
  return Buffer.from(createPublicKey(privateKey).export({ format: 'jwk' }).x!, 'base64url');
}

/** Whether the holder of a raw Ed25519 public key has signed `text`. */
export function hasSigned(publicKey: Uint8Array, text: Uint8Array, signature: Uint8Array): boolean {
  if (publicKey.length !== KEY_BYTES || signature.length !== SIGNATURE_BYTES) return false;
  const x = Buffer.from(publicKey).toString('base64url');
  const key = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });
  return verify(null, text, key, signature);
}

export function newChallenge(): string {
  return randomBytes(32).toString('hex');
}

export function identityPath(challenge: string): string {
  return `/-/identity?challenge=${challenge}`;
}

/** Signs a challenge. The result is the body of the answer to an identity request. A federation's node adds its certificate. */
export function prove(
  privateKey: KeyObject,
  challenge: string,
  address: string,
  certificate?: Uint8Array,
): Uint8Array {
  const signature = sign(null, statement(challenge, address), privateKey);
  return IdentityProof.encode({ publicKey: rawPublicKey(privateKey), signature, certificate }).finish();
}

/** The key that a node has proved to hold, with the certificate that it has shown for it. That may be empty. */
export type ProvenKey = Record<'publicKey' | 'certificate', Uint8Array>;

/** Fails unless the holder of the locator's key signed this challenge, and says that it is at this address. */
export function checkProof(
  body: Uint8Array,
  challenge: string,
  { locator, address }: { locator: string; address: string },
): ProvenKey {
  try {
    const { publicKey, signature, certificate } = IdentityProof.decode(body);
    if (locatorOf(publicKey) === locator && hasSigned(publicKey, statement(challenge, address), signature))
      return { publicKey, certificate };
  } catch {
    // A malformed proof gets the same error as a wrong signature.
  }
  const message = 'the server at its address is not the node that the cluster lists';
  throw new DhtError('node-identity-mismatch', message);
}

/** The signed text holds the address, so a server that takes over a node's old address cannot relay the challenge. */
function statement(challenge: string, address: string): Buffer {
  return Buffer.from(`git-dht identity 1\n${challenge}\n${address}`);
}

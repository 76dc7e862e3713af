// Git's objects: their types, their ids, and the hash algorithms that give those.
import { createHash, type Hash } from 'node:crypto';
import { asBuffer } from '../bytes.ts';
import { DhtError } from '../errors.ts';

/** The numbers are those of the pack format. */
export const COMMIT = 1;
export const TREE = 2;
export const BLOB = 3;
export const TAG = 4;

/** An object name in lower-case hex. Bulk structures hold the raw bytes instead. */
export type ObjectId = string;

export interface HashAlgorithm {
  readonly name: 'sha1' | 'sha256';
  /** Bytes in a raw id. */
  readonly length: number;
  /** The id that stands for "no object". */
  readonly zero: ObjectId;
}

export const SHA1: HashAlgorithm = { name: 'sha1', length: 20, zero: '0'.repeat(40) };
export const SHA256: HashAlgorithm = { name: 'sha256', length: 32, zero: '0'.repeat(64) };

export function hashAlgorithm(name: string): HashAlgorithm {
  if (name === 'sha1') return SHA1;
  if (name === 'sha256') return SHA256;
  const advice = 'use sha1 or sha256';
  throw new DhtError('unsupported-format', `object format ${JSON.stringify(name)} is unknown`, { advice });
}

export function isObjectId(text: string, hash: HashAlgorithm): boolean {
  return text.length === hash.length * 2 && /^[0-9a-f]+$/.test(text);
}

/** Checks an id that came from a peer. */
export function parseObjectId(text: string, hash: HashAlgorithm): ObjectId {
  if (isObjectId(text, hash)) return text;
  const given = JSON.stringify(text.slice(0, 80));
  throw new DhtError('invalid-argument', `${given} is not a ${hash.name} object id`);
}

export function toHex(raw: Uint8Array): ObjectId {
  return asBuffer(raw).toString('hex');
}

export function fromHex(id: ObjectId): Buffer {
  return Buffer.from(id, 'hex');
}

export function digest(hash: HashAlgorithm, bytes: Uint8Array): Buffer {
  return createHash(hash.name).update(bytes).digest();
}

export type ObjectType = typeof COMMIT | typeof TREE | typeof BLOB | typeof TAG;

export const TYPE_NAMES = { [COMMIT]: 'commit', [TREE]: 'tree', [BLOB]: 'blob', [TAG]: 'tag' } as const;

export function typeNamed(name: string): ObjectType | undefined {
  return ([COMMIT, TREE, BLOB, TAG] as const).find((type) => TYPE_NAMES[type] === name);
}

export interface GitObject {
  type: ObjectType;
  data: Buffer;
}

/** A hash that gives the object's id once it has been fed the content. */
export function objectHasher(hash: HashAlgorithm, type: ObjectType, size: number): Hash {
  return createHash(hash.name).update(`${TYPE_NAMES[type]} ${size}\0`, 'latin1');
}

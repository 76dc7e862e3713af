import { createHash, type Hash } from 'node:crypto';
import type { HashAlgorithm } from './object-id.ts';

/** The numbers are those of the pack format. */
export const COMMIT = 1;
export const TREE = 2;
export const BLOB = 3;
export const TAG = 4;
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

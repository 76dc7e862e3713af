import { createHash } from 'node:crypto';

/** Incompressible bytes that depend only on `seed`. */
export function noise(seed: string, size: number) {
  return createHash('shake128', { outputLength: size }).update(seed).digest();
}

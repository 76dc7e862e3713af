import { createHash } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import type { Sandbox } from './sandbox.ts';

/** Incompressible bytes that depend only on `seed`. */
export function noise(seed: string, size: number) {
  return createHash('shake128', { outputLength: size }).update(seed).digest();
}

/** Spares a repository that holds noise the work of trying to make it smaller. */
export function storePlainly(box: Sandbox, repo: string) {
  appendFileSync(box.path(repo, '.git/config'), '[core]\ncompression = 0\n[pack]\nwindow = 0\n');
}

import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { stamp } from './config.ts';

const MAX_PATHS = 1000;

/**
 * Returns a function that tells from file times whether refs may have moved since this call, without starting git.
 * Git renames a loose ref into place, which changes its folder's time. Beyond MAX_PATHS folders, FETCH_HEAD still
 * reveals a fetch. `folders` are relative to `gitDir`, and need not exist.
 */
export async function stampRefs(gitDir: string, folders: string[]): Promise<() => boolean> {
  const paths = ['packed-refs', 'reftable/tables.list', 'FETCH_HEAD', 'HEAD', 'config', ...folders];
  const stamps = new Map<string, string>();
  for (const path of paths) {
    if (stamps.size >= MAX_PATHS) break;
    stamps.set(join(gitDir, path), stamp(join(gitDir, path)));
    const entries = await readdir(join(gitDir, path), { withFileTypes: true }).catch(() => []);
    for (const entry of entries) if (entry.isDirectory()) paths.push(join(path, entry.name));
  }
  return () => [...stamps].some(([path, before]) => stamp(path) !== before);
}

import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

const MAX_PATHS = 1000;

async function stamp(path: string): Promise<string> {
  const stats = await stat(path).catch(() => undefined);
  return stats ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : 'absent';
}

/**
 * Returns a function that tells from file times whether refs may have moved since this call, without starting git.
 * Git renames a loose ref into place, which changes its folder's time. Beyond MAX_PATHS folders, FETCH_HEAD still
 * reveals a fetch. `folders` are relative to `gitDir`, and need not exist.
 */
export async function stampRefs(gitDir: string, folders: string[]): Promise<() => Promise<boolean>> {
  const paths = ['packed-refs', 'reftable/tables.list', 'FETCH_HEAD', 'HEAD', 'config', ...folders];
  const stamps = new Map<string, string>();
  for (const path of paths) {
    if (stamps.size >= MAX_PATHS) break;
    stamps.set(join(gitDir, path), await stamp(join(gitDir, path)));
    for (const entry of await readdir(join(gitDir, path), { withFileTypes: true }).catch(() => []))
      if (entry.isDirectory()) paths.push(join(path, entry.name));
  }
  return async () => {
    const checks = [...stamps].map(async ([path, before]) => (await stamp(path)) !== before);
    return (await Promise.all(checks)).includes(true);
  };
}

import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

const MAX_PATHS = 1000;

async function stamp(path: string): Promise<string> {
  const stats = await stat(path).catch(() => undefined);
  return stats ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : 'absent';
}

/**
 * Tells from file times whether refs may have moved, without starting git. Git renames a loose ref into place, which
 * changes its folder's time. If there are more than MAX_PATHS folders, FETCH_HEAD still reveals a fetch.
 */
export class RefStamp {
  /** Call this before reading the refs. `folders` are relative to `gitDir`, and need not exist. */
  static async take(gitDir: string, folders: string[]): Promise<RefStamp> {
    const paths = ['packed-refs', 'reftable/tables.list', 'FETCH_HEAD', 'HEAD', 'config', ...folders];
    const stamps = new Map<string, string>();
    for (const path of paths) {
      if (stamps.size >= MAX_PATHS) break;
      stamps.set(join(gitDir, path), await stamp(join(gitDir, path)));
      for (const entry of await readdir(join(gitDir, path), { withFileTypes: true }).catch(() => []))
        if (entry.isDirectory()) paths.push(join(path, entry.name));
    }
    return new RefStamp(stamps);
  }

  private constructor(private readonly stamps: Map<string, string>) {}

  async isStale(): Promise<boolean> {
    const checks = [...this.stamps].map(async ([path, before]) => (await stamp(path)) !== before);
    return (await Promise.all(checks)).includes(true);
  }
}

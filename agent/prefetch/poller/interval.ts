// Decides how often a plain remote is polled.
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

export const ACTIVE_POLL_MS = 30_000;
export const IDLE_POLL_MS = 3600_000;
/** The shortest time between polls, however often an editor's window gains the focus. */
export const MIN_POLL_GAP_MS = 5000;

/** The time between polls: a fifth of the time since the user last did anything, and twice as long after each failure. */
export function pollInterval(idleMs: number, failures: number): number {
  return Math.min(IDLE_POLL_MS, Math.max(idleMs / 5, ACTIVE_POLL_MS * 2 ** Math.max(0, failures - 1)));
}

/** When the user last used the repository, and last fetched successfully. Both come from files that the agent never writes. */
export function readActivity(gitDir: string): { usedAt: number; fetchedAt: number } {
  try {
    const linked = join(gitDir, 'worktrees');
    const folders = [
      gitDir,
      ...(existsSync(linked) ? readdirSync(linked).map((name) => join(linked, name)) : []),
    ];
    const latest = (file: string): number =>
      Math.max(
        ...folders.map((folder) => {
          const stats = statSync(join(folder, file), { throwIfNoEntry: false });
          // A fetch that fails leaves FETCH_HEAD empty.
          return stats?.size && stats.mtimeMs < Date.now() + 1000 ? stats.mtimeMs : 0;
        }),
      );
    const fetchedAt = latest('FETCH_HEAD');
    return { usedAt: Math.max(fetchedAt, latest('index')), fetchedAt };
  } catch {
    return { usedAt: 0, fetchedAt: 0 };
  }
}

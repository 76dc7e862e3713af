// Notices that a `git fetch` has begun: git empties FETCH_HEAD before it starts a remote helper.
import { statSync, watch, type FSWatcher } from 'node:fs';
import { join } from 'node:path';
import { system } from '../../platform/system.ts';

const FILE = 'FETCH_HEAD';

/** Calls `onFetch` until the returned function is called. It may miss fetches, such as those in a linked worktree. */
export function watchFetches(gitDir: string, onFetch: () => void): () => void {
  if (!system.hasPromptFolderWatches) return () => {};
  let watcher: FSWatcher | undefined;
  try {
    watcher = watch(gitDir, { persistent: false }, (_, name) => {
      if (name === FILE && isEmpty(join(gitDir, FILE))) onFetch();
    }).on('error', () => watcher?.close());
  } catch {
    // The system limits the number of watches, and a fetch works without one.
  }
  return () => watcher?.close();
}

function isEmpty(path: string): boolean {
  try {
    return statSync(path).size === 0;
  } catch {
    return false;
  }
}

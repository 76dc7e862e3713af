import { mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode } from '../../shared/errors.ts';

/** Makes the names in a directory durable. Windows has no such call; NTFS journals them. */
export async function syncDirectory(directory: string): Promise<void> {
  if (process.platform === 'win32') return;
  const handle = await open(directory, 'r');
  try {
    await handle.sync();
  } catch (error) {
    // The answer of a file system that cannot sync directories.
    if (!hasCode(error, 'EINVAL') && !hasCode(error, 'ENOTSUP')) throw error;
  } finally {
    await handle.close();
  }
}

/**
 * Makes an absolute path exist durably. It syncs even what already exists, because whoever made it
 * may have died before syncing.
 */
export async function makeDurableDirectory(directory: string): Promise<void> {
  await mkdir(directory, { recursive: true });
  for (let child = directory; child !== dirname(child); child = dirname(child)) {
    try {
      await syncDirectory(dirname(child));
    } catch (error) {
      // We did not make a directory that we may not read, nor those above it.
      if (hasCode(error, 'EACCES') || hasCode(error, 'EPERM') || hasCode(error, 'EROFS')) return;
      throw error;
    }
  }
}

/** Lets callers share directory syncs. A sync that began before a call never counts for it. */
export class SharedDirectorySync {
  private readonly running = new Map<string, { current: Promise<void>; next?: Promise<void> }>();

  constructor(private readonly syncNow = syncDirectory) {}

  sync(directory: string): Promise<void> {
    const state = this.running.get(directory);
    if (state) {
      const again = (): Promise<void> => this.sync(directory);
      return (state.next ??= state.current.then(again, again));
    }
    const current = this.syncNow(directory).finally(() => this.running.delete(directory));
    this.running.set(directory, { current });
    return current;
  }
}

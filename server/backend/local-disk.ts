// What the embedded stores and the scratch folders share: durable directories, layout versions and disk errors.
import { mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { system } from '../../platform/system.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode, ignoring } from '../../shared/errors.ts';

/** Makes the names in a directory durable. */
export async function syncDirectory(directory: string): Promise<void> {
  if (!system.canSyncReadOnly) return;
  const handle = await open(directory, 'r');
  // A file system that cannot sync directories gives one of these codes.
  const synced = handle.sync().catch(ignoring('EINVAL', 'ENOTSUP'));
  await synced.finally(() => handle.close());
}

/**
 * Creates the directories of an absolute path, and syncs them. It also syncs those that exist, because the process
 * that created them may have died before it did.
 */
export async function makeDurableDirectory(directory: string): Promise<void> {
  await mkdir(directory, { recursive: true });
  const syncParents = async (): Promise<void> => {
    for (let child = directory; child !== dirname(child); child = dirname(child))
      await syncDirectory(dirname(child));
  };
  // No node created a directory that it may not read, or any directory above that.
  await syncParents().catch(ignoring('EACCES', 'EPERM', 'EROFS'));
}

/** Lets concurrent callers share directory syncs. Each caller waits for a sync that began after its call. */
export class SharedDirectorySync {
  private readonly active = new Map<string, () => Promise<void>>();

  constructor(private readonly syncNow = syncDirectory) {}

  sync(directory: string): Promise<void> {
    const sync =
      this.active.get(directory) ??
      coalesce(
        () => this.syncNow(directory),
        () => this.active.delete(directory),
      );
    this.active.set(directory, sync);
    return sync();
  }
}

/** Refuses a store whose recorded layout version is not the one that this release reads. */
export function checkLayout(recorded: string, supported: number, path: string): void {
  const version = /^\d+\s*$/.test(recorded) ? Number(recorded) : NaN;
  if (version === supported) return;
  const store = `the store in ${printable(path)}`;
  if (version > supported) {
    const message = `${store} has layout ${version}, and this release reads layout ${supported}: upgrade git-dht`;
    throw new DhtError('unsupported-format', message, { path, version, supported });
  }
  const message = `${store} has a damaged layout version: restore it from a backup`;
  throw new DhtError('damaged-stored-data', message, { path });
}

/** Turns a failure of the disk under `path` into an error for the node's operator. */
export function diskError(cause: unknown, path: string): DhtError {
  if (cause instanceof DhtError) return cause;
  const detail = printable(DhtError.from(cause).message);
  const options = { cause, path };
  // LMDB gives no symbolic code, only the system's message.
  if (!hasCode(cause, 'ENOSPC') && !/no space left|not enough space|quota|EDQUOT/i.test(detail))
    return new DhtError('store-unavailable', `the store in ${printable(path)} failed: ${detail}`, options);
  const message = `the disk that holds ${printable(path)} is full: free some space and try again`;
  return new DhtError('disk-full', message, options);
}

import { createReadStream } from 'node:fs';
import { open, rename, rm, truncate } from 'node:fs/promises';
import { removeFolder } from '../../platform/remove-folder.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Progress } from '../client/api.ts';
import { GitConfig } from '../git/config.ts';
import { fsckChecks } from '../git/fsck.ts';
import { Quarantine } from '../git/quarantine.ts';
import { Repository } from '../git/repository.ts';
import type { Connection } from '../remote/connection.ts';
import type { PackCache } from './cache.ts';
import { resumePoint, streamChunks } from './chunks.ts';
import type { CacheEntry } from './entry.ts';
import { hashOf, type ListedPack } from './listing.ts';

const READ_BYTES = 1024 * 1024;

export interface DownloadObserver {
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
  /** Called with the size of each part that arrives from the node. */
  onReceived?: (bytes: number) => void;
}

interface Download extends DownloadObserver {
  cache: PackCache;
  entry: CacheEntry;
  pack: ListedPack;
  connection: Connection;
  home: string;
}

/** Downloads and indexes a pack, resuming from what the entry has. After an interruption it can be resumed again. */
export async function download(job: Download): Promise<void> {
  const { entry, pack, signal } = job;
  const { ordinal, offset } = resumePoint(pack, entry.localBytes);
  try {
    await downloadFrom(ordinal, offset, job);
  } catch (error) {
    const { code } = DhtError.from(error);
    const refused = code === 'INTERNAL' || code === 'CORRUPT';
    if (signal.aborted || !(refused || code === 'NOT_FOUND')) throw error;
    entry.clear();
    // The part that was kept from the last attempt may be damaged.
    if (refused && offset > 0) return download(job);
    throw error;
  }
}

async function downloadFrom(ordinal: number, offset: number, job: Download): Promise<void> {
  const { cache, entry, pack, connection, home, signal, onProgress, onReceived } = job;
  const path = entry.path('partial');
  const partial = await open(path, 'a', 0o600);
  const scratch = cache.scratchPath();
  async function* file(): AsyncGenerator<Buffer> {
    if (offset > 0) yield* createReadStream(path, { end: offset - 1, highWaterMark: READ_BYTES });
    for await (const part of streamChunks(connection, pack, ordinal, signal)) {
      await partial.appendFile(part);
      onReceived?.(part.length);
      yield part;
    }
  }
  try {
    // Windows cannot truncate through a handle that appends.
    await truncate(path, offset);
    if (offset > 0) onProgress({ phase: 'Resuming the cached pack', bytes: offset });
    const quarantine = await Quarantine.openEmpty(scratch, hashOf(pack.metadata), home, signal);
    const checks = fsckChecks(await GitConfig.read(new Repository(scratch)));
    const name = await quarantine.index(file(), { connected: true, checks, signal, onProgress });
    if (name !== `pack-${pack.metadata.checksum}`)
      throw new DhtError('damaged-cached-pack', 'the cached pack is not the one that the node listed');
    for (const kind of ['pack', 'idx'] as const) await rename(quarantine.path(name, kind), entry.path(kind));
    entry.update({ checks });
  } finally {
    await partial.close();
    await removeFolder(scratch);
  }
  await rm(path, { force: true });
}

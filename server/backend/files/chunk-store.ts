import { LRUCache } from 'lru-cache';
import { randomUUID } from 'node:crypto';
import { fstatSync } from 'node:fs';
import { mkdir, open, readdir, readFile, stat, unlink } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import pLimit from 'p-limit';
import { writeAtomically } from '../../../platform/atomic-file.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { checkChunkKey, checkRange, isChunkKey, isChunkPrefix } from '../chunk-store.ts';
import type { ByteRange, ChunkStore, StoredFile } from '../chunk-store.ts';
import { fixedEngine } from '../engine.ts';
import * as disk from '../local-disk.ts';
import type { LocalFile } from '../local-file.ts';
import { ABANDONED_MS, OWNER, removeAbandoned } from '../temporary-files.ts';

const LAYOUT = 1;
const MAX_READ_BYTES = 1 << 30;
const STAT_BATCH = 64;

/**
 * The embedded chunk store. Several processes may share the directory, which holds:
 *
 *     layout            the version of this layout, in decimal
 *     blobs/KEY         each stored file
 *     tmp/OWNER-RANDOM  files that are being written; temporary-files.ts names the owner
 *
 * Directories are never removed, so each is synced only once. From `open` until `close`, the store also removes
 * abandoned temporary files every hour.
 */
export class FileChunkStore implements ChunkStore {
  readonly engine = fixedEngine('files', 1);
  private readonly files: string;
  private readonly temporary: string;
  private readonly directories = new disk.SharedDirectorySync();
  private readonly syncedDirectories = new LRUCache<string, Promise<void>>({ max: 8192 });
  /** These bound the open files, and how many writes can queue in the thread pool ahead of a read. */
  private readonly writing = pLimit(16);
  private readonly reading = pLimit(64);
  private cleanupTimer: NodeJS.Timeout | undefined;

  private constructor(private readonly directory: string) {
    this.files = join(directory, 'blobs');
    this.temporary = join(directory, 'tmp');
  }

  static async open(directory: string): Promise<FileChunkStore> {
    const store = new FileChunkStore(resolve(directory));
    await store.prepare().catch((error) => store.fail(error));
    return store;
  }

  async put(key: string, bytes: Uint8Array): Promise<void> {
    checkChunkKey(key);
    const path = join(this.files, key);
    for (let attempt = 1; ; attempt++) {
      try {
        await this.makeDirectory(dirname(path));
        return await this.writeDurably(path, bytes);
      } catch (error) {
        // A node of the first release in another container may remove this temporary file as abandoned.
        if (!hasCode(error, 'ENOENT') || attempt === 3) this.fail(error);
        this.syncedDirectories.clear();
        await mkdir(this.temporary).catch(() => {});
      }
    }
  }

  async get(key: string, range?: ByteRange): Promise<Buffer> {
    checkChunkKey(key);
    if (range) checkRange(range);
    try {
      return await this.reading(readRange, join(this.files, key), range);
    } catch (error) {
      if (isAbsent(error)) throw notFound(key);
      this.fail(error);
    }
  }

  async localFile(key: string): Promise<LocalFile> {
    checkChunkKey(key);
    if (!(await this.statFile(key))) throw notFound(key);
    return { path: join(this.files, key) };
  }

  /** The deletion is not synced. After a power cut the file may be back, and the next sweep deletes it again. */
  async delete(key: string): Promise<void> {
    checkChunkKey(key);
    await unlink(join(this.files, key)).catch((error) => this.failUnlessAbsent(error));
  }

  async *list(prefix: string): AsyncGenerator<StoredFile> {
    const parent = prefix.slice(0, prefix.lastIndexOf('/') + 1);
    if (!isChunkPrefix(prefix)) return;
    const entries = await readdir(join(this.files, parent), { withFileTypes: true }).catch((error) =>
      this.failUnlessAbsent(error),
    );
    // A directory sorts as "name/", which is where its keys belong.
    const keys = (entries ?? [])
      .filter((entry) => isChunkKey(entry.name))
      .map((entry) => parent + entry.name + (entry.isDirectory() ? '/' : ''))
      .filter((key) => key.startsWith(prefix))
      .sort();
    for (let at = 0; at < keys.length; at += STAT_BATCH) {
      const batch = keys.slice(at, at + STAT_BATCH);
      const found = await Promise.all(batch.map((key) => this.statFile(key)));
      for (const [index, key] of batch.entries()) {
        if (key.endsWith('/')) yield* this.list(key);
        else if (found[index]) yield found[index];
      }
    }
  }

  eraseDeleted(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  close(): Promise<void> {
    clearInterval(this.cleanupTimer);
    return Promise.resolve();
  }

  private async prepare(): Promise<void> {
    const layoutFile = join(this.directory, 'layout');
    const layout = await readFile(layoutFile, 'utf8').catch((error) => this.failUnlessAbsent(error));
    if (layout !== undefined) disk.checkLayout(layout, LAYOUT, this.directory);
    await mkdir(this.temporary, { recursive: true });
    await disk.makeDurableDirectory(this.files);
    await removeAbandoned(this.temporary);
    if (layout === undefined) await this.writeDurably(layoutFile, Buffer.from(`${LAYOUT}\n`));
    this.cleanupTimer = setInterval(
      () => void removeAbandoned(this.temporary).catch(() => {}),
      ABANDONED_MS,
    ).unref();
  }

  /** Syncs the parents of a directory on its first use, as another process may have just made it. */
  private makeDirectory(path: string): Promise<void> {
    if (path === this.files) return Promise.resolve();
    let made = this.syncedDirectories.get(path);
    if (!made) {
      made = mkdir(path, { recursive: true }).then(async () => {
        await Promise.all([this.directories.sync(dirname(path)), this.makeDirectory(dirname(path))]);
      });
      this.syncedDirectories.set(path, made);
      made.catch(() => this.syncedDirectories.delete(path));
    }
    return made;
  }

  private async writeDurably(path: string, bytes: Uint8Array): Promise<void> {
    await this.writing(async () => {
      const temporary = join(this.temporary, `${OWNER}-${randomUUID()}`);
      try {
        await writeAtomically(path, bytes, { temporary, flush: true });
      } catch (error) {
        await unlink(temporary).catch(() => {});
        // Windows will not replace a file that is being read. That is harmless if it has the same bytes.
        const exists =
          hasCode(error, 'EPERM') && (await readFile(path).catch(() => undefined))?.equals(bytes);
        if (!exists) throw error;
      }
    });
    await this.directories.sync(dirname(path));
  }

  private async statFile(key: string): Promise<StoredFile | undefined> {
    if (key.endsWith('/')) return undefined;
    const stats = await stat(join(this.files, key)).catch((error) => this.failUnlessAbsent(error));
    return stats && { key, size: stats.size, modified: stats.mtime };
  }

  private failUnlessAbsent(error: unknown): undefined {
    return isAbsent(error) ? undefined : this.fail(error);
  }

  private fail(error: unknown): never {
    throw disk.diskError(error, this.directory);
  }
}

async function readRange(path: string, range: ByteRange = { offset: 0, length: Infinity }): Promise<Buffer> {
  const file = await open(path, 'r');
  try {
    // The open loaded the inode, so this does not wait for the disk.
    const stats = fstatSync(file.fd);
    if (stats.isDirectory()) throw Object.assign(new Error(`${path} is a directory`), { code: 'EISDIR' });
    const bytes = Buffer.allocUnsafeSlow(Math.max(0, Math.min(range.length, stats.size - range.offset)));
    for (let at = 0; at < bytes.length;) {
      const length = Math.min(bytes.length - at, MAX_READ_BYTES);
      const { bytesRead } = await file.read(bytes, at, length, range.offset + at);
      if (bytesRead === 0) throw new Error(`${path} shrank while it was read`);
      at += bytesRead;
    }
    return bytes;
  } finally {
    // Closing cannot change what was read, so the caller need not wait for it.
    file.close().catch(() => {});
  }
}

function notFound(key: string): DhtError {
  return new DhtError('stored-file-not-found', `the chunk store has no ${key}`, { key });
}

function isAbsent(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR', 'EISDIR'].some((code) => hasCode(error, code));
}

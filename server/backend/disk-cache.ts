import { randomUUID } from 'node:crypto';
import { mkdir, readdir, readFile, rm, stat, statfs, utimes } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { writeAtomically } from '../../platform/atomic-file.ts';
import { ignoring } from '../../shared/errors.ts';
import { isChunkKey, type ChunkStore } from './chunk-store.ts';
import { encryptedLocalFile } from './encrypted-chunk-store.ts';
import type { Keyring } from './keyring.ts';
import { diskError } from './local-disk.ts';
import type { LocalFile } from './local-file.ts';

/** The name of the folder gives the version of its layout. */
const LAYOUT = 'v1';
/** A file counts as at least one block of the file system. */
const MIN_FILE_BYTES = 4096;

interface DiskCacheOptions {
  folder: string;
  bytes: number;
  /** With keys, the copies are encrypted like the stored files. */
  keyring: Keyring | undefined;
  /** Whether work on the repository with this id is running. */
  isInUse(id: string): boolean;
  /** Is called before a file that `localFile` may have returned is removed. */
  onLocalFileRemoved(): void;
}

/**
 * Copies of a remote chunk store's files on this machine's disk, as `v1/KEY`. It is bounded in size, and lasts through
 * restarts. It does not verify what it holds.
 *
 * Files of pages are read in place, by code that cannot wait for the store. So they are evicted last, and never while
 * their repository is in use, even if they then exceed the bound. Other files are evicted by their last use.
 */
export class DiskCache {
  bytes = 0;
  /** The size of each file by its key, the least recently used first. */
  private readonly wholeFiles = new Map<string, number>();
  private readonly pageFiles = new Map<string, number>();
  private readonly removals = new Map<string, Promise<void>>();
  private readonly root: string;

  private constructor(
    private readonly options: DiskCacheOptions,
    public capacity = options.bytes,
  ) {
    this.root = join(options.folder, LAYOUT);
  }

  static async open(options: DiskCacheOptions): Promise<DiskCache> {
    const cache = new DiskCache(options);
    await cache.load().catch((error: unknown) => {
      throw diskError(error, options.folder);
    });
    return cache;
  }

  /** Resolves to undefined if there is no readable copy. */
  async get(key: string): Promise<Buffer | undefined> {
    if (!this.touch(key)) return undefined;
    const path = join(this.root, key);
    try {
      const bytes = await readFile(path);
      // The time of modification keeps the order of use for the next start.
      utimes(path, new Date(), new Date()).catch(() => {});
      return this.options.keyring?.decrypt(key, bytes, 'stored file') ?? bytes;
    } catch {
      await this.delete(key);
      return undefined;
    }
  }

  async put(key: string, bytes: Uint8Array): Promise<void> {
    if (this.touch(key)) return;
    const content = this.options.keyring?.encrypt(key, bytes) ?? bytes;
    const path = join(this.root, key);
    const temporary = `${path}_${randomUUID()}`;
    const size = Math.max(MIN_FILE_BYTES, content.length);
    this.bytes += size;
    try {
      await Promise.all([this.trim(), this.removals.get(key), mkdir(dirname(path), { recursive: true })]);
      // A file of pages is never verified as a whole again, so a power cut must not leave half of one.
      await writeAtomically(path, content, { temporary, mode: 0o600, flush: holdsPages(key) });
      if (!this.touch(key)) this.add(key, size);
    } catch (error) {
      await rm(temporary, { force: true }).catch(() => {});
      throw diskError(error, this.options.folder);
    } finally {
      this.bytes -= size;
    }
  }

  /** Resolves to undefined if there is no copy. */
  async localFile(key: string): Promise<LocalFile | undefined> {
    if (!this.touch(key)) return undefined;
    const { keyring } = this.options;
    const file = { path: join(this.root, key) };
    try {
      await stat(file.path);
      return keyring ? await encryptedLocalFile(key, file, keyring) : file;
    } catch {
      await this.delete(key);
      return undefined;
    }
  }

  async delete(key: string): Promise<void> {
    const files = this.filesLike(key);
    const size = files.get(key);
    if (size === undefined) return;
    if (holdsPages(key)) this.options.onLocalFileRemoved();
    files.delete(key);
    this.bytes -= size;
    const removal = rm(join(this.root, key), { force: true }).catch(() => {});
    this.removals.set(key, removal);
    await removal;
    this.removals.delete(key);
  }

  /** The keys of the files of pages that start with `prefix`. */
  pageKeys(prefix: string): string[] {
    return [...this.pageFiles.keys()].filter((key) => key.startsWith(prefix));
  }

  /** Removes the copies of files that `store` no longer has, such as those of a purged history. */
  async prune(store: ChunkStore, signal: AbortSignal): Promise<void> {
    const gone = new Set([...this.wholeFiles.keys(), ...this.pageFiles.keys()]);
    const ids = new Set([...gone].map(repositoryOf));
    for (const id of ids) {
      signal.throwIfAborted();
      for await (const { key } of store.list(`${id}/`)) gone.delete(key);
    }
    for (const key of gone) await this.delete(key);
  }

  private async load(): Promise<void> {
    await mkdir(this.root, { recursive: true, mode: 0o700 });
    const found = [];
    const folders = await readdir(this.root, { withFileTypes: true });
    for (const { name: id } of folders.filter((entry) => entry.isDirectory())) {
      const keys = (await readdir(join(this.root, id))).map((name) => `${id}/${name}`);
      const stats = await Promise.all(
        keys.map((key) => stat(join(this.root, key)).catch(ignoring('ENOENT'))),
      );
      for (const [at, key] of keys.entries()) {
        if (!isChunkKey(key)) await rm(join(this.root, key), { force: true, recursive: true });
        else if (stats[at]) found.push({ key, size: stats[at].size, used: stats[at].mtimeMs });
      }
    }
    for (const { key, size } of found.sort((a, b) => a.used - b.used))
      this.add(key, Math.max(MIN_FILE_BYTES, size));
    // Pushes need scratch space on the same disk.
    const { bavail, bsize } = await statfs(this.root);
    this.capacity = Math.min(this.capacity, Math.floor((bavail * bsize + this.bytes) / 2));
    await this.trim();
  }

  private async trim(): Promise<void> {
    const removals = [];
    for (const files of [this.wholeFiles, this.pageFiles]) {
      for (const key of files.keys()) {
        if (this.bytes <= this.capacity) break;
        if (!holdsPages(key) || !this.options.isInUse(repositoryOf(key))) removals.push(this.delete(key));
      }
    }
    await Promise.all(removals);
  }

  private add(key: string, size: number): void {
    this.filesLike(key).set(key, size);
    this.bytes += size;
  }

  /** Marks a file as used, and returns whether there is one. */
  private touch(key: string): boolean {
    const files = this.filesLike(key);
    const size = files.get(key);
    if (size === undefined) return false;
    files.delete(key);
    files.set(key, size);
    return true;
  }

  private filesLike(key: string): Map<string, number> {
    return holdsPages(key) ? this.pageFiles : this.wholeFiles;
  }
}

function holdsPages(key: string): boolean {
  return key.endsWith('.pages');
}

function repositoryOf(key: string): string {
  return key.slice(0, key.indexOf('/'));
}

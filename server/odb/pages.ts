// Reads the array of words that holds an index or bitmaps. stored.proto describes its format, as `Pages`.
import { createHash } from 'node:crypto';
import { basename, dirname } from 'node:path';
import { diskError } from '../backend/local-disk.ts';
import { readLocalRange, type LocalFile } from '../backend/local-file.ts';
import { damagedRecord, type stored } from '../backend/records.ts';
import { fileKey, PAGE_BYTES, PAGE_WORDS, type FileKey, type PageCache } from './page-cache.ts';
import { damagedFile, type StoredFiles } from './stored-files.ts';

/** A file's first page has room for the digests of this many pages. */
export const PAGES_PER_FILE = 256;
export const DIGEST_BYTES = PAGE_BYTES / PAGES_PER_FILE;
const FILE_WORDS = PAGES_PER_FILE * PAGE_WORDS;
/** The most words that `load` makes readable. */
const MAX_LOADED_WORDS = 256;

export function pageDigest(page: Uint8Array): Buffer {
  return createHash('sha256').update(page).digest().subarray(0, DIGEST_BYTES);
}

/** One thread's scratch space. Each use ends before the next begins. */
const loaded = new Int32Array(MAX_LOADED_WORDS);
const pageBuffer = Buffer.alloc(PAGE_BYTES);

/**
 * An array of words whose reads never wait for the network. A short one is in memory. Of a long one, each page is read
 * from this machine's disk and verified when it is needed, and is then kept in the page cache. Call `locate` before
 * each piece of work that reads it.
 */
export class Pages {
  readonly length: number;
  /** The stored files that hold it. */
  readonly names: readonly string[];
  /** Holds what `load` has loaded. */
  readonly words: Int32Array;
  private readonly files: { key: FileKey; digest: Buffer }[];
  private located: { epoch: number; files: LocalFile[] } | undefined;

  constructor(
    { words, inline, files }: stored.Pages.$Properties,
    private readonly cache: PageCache,
  ) {
    this.length = words ?? 0;
    this.names = (files ?? []).map(({ name }) => name ?? '');
    this.files = (files ?? []).map(({ name, digest }) => ({
      key: fileKey(name ?? ''),
      digest: Buffer.from(digest ?? []),
    }));
    const isInline = this.files.length === 0;
    const fits = isInline
      ? (inline?.length ?? 0) === 4 * this.length
      : this.files.length === Math.ceil(this.length / FILE_WORDS);
    if (!fits) throw damagedRecord('a list of pages');
    this.words = isInline ? aligned(inline ?? new Uint8Array(0)) : loaded;
  }

  /** Returns a promise only if the files have to be found, or copied to the disk cache. */
  locate(files: StoredFiles): Promise<void> | undefined {
    if (this.files.length === 0) return undefined;
    const epoch = this.cache.epoch('localFiles');
    if (this.located?.epoch === epoch) return undefined;
    return files.locate(this.names).then((found) => {
      this.located = { epoch, files: found };
    });
  }

  /** Makes a few words readable, and returns where they start in `words`. They stay until the next call on any array. */
  load(start: number, count: number): number {
    if (this.files.length > 0) {
      this.copy(start, count, loaded);
      return 0;
    }
    this.checkRange(start, count);
    return start;
  }

  /** One word, as an unsigned number. */
  word(at: number): number {
    return this.words[this.load(at, 1)] >>> 0;
  }

  /** A copy of any number of words, as bytes. */
  bytes(start: number, count: number): Buffer {
    this.checkRange(start, count);
    const words = new Int32Array(count);
    if (this.files.length > 0) this.copy(start, count, words);
    else words.set(this.words.subarray(start, start + count));
    return Buffer.from(words.buffer);
  }

  private checkRange(start: number, count: number): void {
    if (!(start >= 0 && count >= 0 && start + count <= this.length))
      throw damagedRecord('an index or a bitmap');
  }

  private copy(start: number, count: number, target: Int32Array): void {
    this.checkRange(start, count);
    for (let done = 0; done < count;) {
      const file = Math.floor((start + done) / FILE_WORDS);
      // The first page of a file holds the digests.
      const inFile = (start + done - file * FILE_WORDS + PAGE_WORDS) | 0;
      const inPage = inFile % PAGE_WORDS;
      const length = Math.min(count - done, PAGE_WORDS - inPage);
      if (!this.cache.readWords(this.files[file].key, inFile, length, target, done)) {
        const page = this.readPage(file, (inFile - inPage) / PAGE_WORDS);
        for (let i = 0; i < length; i++) target[done + i] = page.readInt32LE(4 * (inPage + i));
      }
      done += length;
    }
  }

  /** Reads a page from the disk, verifies it and caches it. The result lasts until the next call. */
  private readPage(file: number, number: number): Buffer {
    const { cache } = this;
    const { key } = this.files[file];
    const digest = number === 0 ? this.files[file].digest : Buffer.allocUnsafe(DIGEST_BYTES);
    const digestAt = (number - 1) * DIGEST_BYTES;
    if (number > 0 && !cache.readBytes(key, digestAt, digest))
      this.readPage(file, 0).copy(digest, 0, digestAt, digestAt + DIGEST_BYTES);

    const local = this.located!.files[file];
    let page: Buffer;
    try {
      page = readLocalRange(local, number * PAGE_BYTES, pageBuffer);
    } catch (error) {
      cache.advance('localFiles');
      throw diskError(error, dirname(local.path));
    }
    cache.count('pageReads');
    if (!pageDigest(page).equals(digest))
      throw damagedFile(`${basename(dirname(local.path))}/${this.names[file]}`, 'damaged');
    cache.write(key, number, page);
    return page;
  }
}

/** The bytes as words, which are copied only if they do not start at a multiple of four. */
function aligned(bytes: Uint8Array): Int32Array {
  const { buffer, byteOffset } = bytes.byteOffset % 4 === 0 ? bytes : new Uint8Array(bytes);
  return new Int32Array(buffer, byteOffset, bytes.length / 4);
}

import type { BloomFilter } from '../../shared/bloom-filter.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import { PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import { decodeBitmaps } from './bitmaps.ts';
import { loadTable, type Storage } from './caches.ts';
import { Chunk, dataStart } from './chunk.ts';
import { decodeIndex, PackIndex } from './pack-index.ts';
import type { PageCache } from './page-cache.ts';
import type { StoredFiles } from './stored-files.ts';

/** How many chunks are read before they are needed. */
const READ_AHEAD = 4;
/** A stream holds no more than this while it waits for its reader. */
export const STREAMED_BYTES = 128 * 1024;
const NO_FRAGMENTS: readonly number[] = [];
/** An entry's offset, its base's distance, and the next entry's offset. */
const place = new Int32Array(3);

export interface PackRef {
  index: string;
  indexFormat: number;
  bitmaps: string;
  version: number;
  objects: number;
  bytes: number;
  created: number;
}

/** An entry as it is stored. */
export interface RawEntry {
  /** The header and the deflated data, as far as they are in the first chunk and were asked for. */
  bytes: Buffer;
  /** Where it starts in that chunk's data, and how long it is there. */
  offset: number;
  length: number;
  /** How many entries earlier its delta base is, or 0 if it has no base in this pack. */
  baseDistance: number;
  /** The chunks that hold the rest. */
  fragments: readonly number[];
}

/** A pack's index, and its chunks, which are read through the page cache on demand. */
export class StoredPack {
  private readonly chunkOffsets = [PACK_HEADER_BYTES];
  private readonly cache: PageCache;
  /** The chunk that was counted last, so that a run of reads from one chunk is one hit. */
  private counted = -1;

  private constructor(
    readonly ref: PackRef,
    readonly index: PackIndex,
    private readonly storage: Storage,
  ) {
    this.cache = storage.caches.pages;
  }

  static async open(storage: Storage, ref: PackRef, hash: HashAlgorithm): Promise<StoredPack> {
    const index = await loadTable(storage, ref.index, (bytes) =>
      PackIndex.decode(bytes, hash, storage.caches.pages),
    );
    await index.pages.locate(storage.files);
    return new StoredPack(ref, index, storage);
  }

  /** All subscribers that arrive at about the same time share one copy. */
  commitFilter(): BloomFilter {
    const { caches } = this.storage;
    const key = `filter ${this.ref.index}`;
    const known = caches.recall<BloomFilter>(key);
    if (known) return known;
    const filter = this.index.readCommitFilter();
    return caches.keep(key, filter, filter.bits.length);
  }

  /** Returns a promise only if the chunk must be loaded. It then reads ahead the chunks that a walk is likely to need. */
  entry(ordinal: number, maxBytes = Infinity): RawEntry | Promise<RawEntry> {
    const { index, cache } = this;
    const number = index.chunkOf(ordinal);
    const { key, entries } = index.chunks[number];
    const inChunk = ordinal - index.firstInChunk(number);
    const fragments = entries === 1 ? this.fragmentsAfter(number) : NO_FRAGMENTS;
    if (cache.readWords(key, 2 * inChunk, 3, place)) {
      const offset = place[0];
      const length = place[2] - offset;
      const bytes = Buffer.allocUnsafe(Math.min(length, maxBytes));
      if (cache.readBytes(key, dataStart(entries) + offset, bytes)) {
        this.countHit(number);
        return { bytes, offset, length, baseDistance: place[1], fragments };
      }
    }
    return this.load(number).then(({ cached, data, related }) => {
      for (const other of related.slice(0, READ_AHEAD)) this.prefetch(other);
      const [offset, baseDistance, end] = [0, 4, 8].map((at) => cached.readUInt32LE(8 * inChunk + at));
      // The entry is copied, or whoever keeps it would keep the whole chunk.
      const bytes = Buffer.from(data.subarray(offset, Math.min(end, offset + maxBytes)));
      return { bytes, offset, length: end - offset, baseDistance, fragments };
    });
  }

  async chunk(number: number): Promise<Chunk> {
    const { key, entries, bytes } = this.index.chunks[number];
    if (this.isCached(number)) {
      const cached = Buffer.allocUnsafe(dataStart(entries) + bytes);
      this.countHit(number);
      if (this.cache.readBytes(key, 0, cached)) return new Chunk(cached, entries);
    }
    return this.load(number);
  }

  /** Brings a chunk into the cache. */
  async warm(number: number): Promise<void> {
    if (!this.isCached(number)) await this.load(number);
  }

  /** Where an entry starts in the pack as a file. */
  async offsetOf(ordinal: number): Promise<number> {
    const number = this.index.chunkOf(ordinal);
    for (let known = this.chunkOffsets.length; known <= number; known++)
      this.chunkOffsets.push(this.chunkOffsets[known - 1] + this.index.chunks[known - 1].bytes);
    return this.chunkOffsets[number] + (await this.entry(ordinal, 0)).offset;
  }

  /** Yields the pack data of these chunks in pieces, and reads ahead into the cache. */
  async *stream(numbers: readonly number[]): AsyncGenerator<Buffer> {
    for (const [at, number] of numbers.entries()) {
      for (const next of numbers.slice(at, at + 1 + READ_AHEAD)) this.prefetch(next);
      const { key, entries, bytes } = this.index.chunks[number];
      for (let start = 0; start < bytes; start += STREAMED_BYTES) {
        const piece = Buffer.allocUnsafe(Math.min(STREAMED_BYTES, bytes - start));
        if (this.cache.readBytes(key, dataStart(entries) + start, piece)) this.countHit(number);
        else await this.load(number).then(({ data }) => data.copy(piece, 0, start));
        yield piece;
      }
    }
  }

  /** The chunks in which no entry starts continue the entry before them. */
  private fragmentsAfter(number: number): readonly number[] {
    const fragments = [];
    for (let next = number + 1; this.index.chunks.at(next)?.entries === 0; next++) fragments.push(next);
    return fragments;
  }

  private isCached(number: number): boolean {
    const { key, entries, bytes } = this.index.chunks[number];
    return this.cache.has(key, dataStart(entries) + bytes);
  }

  private load(number: number): Promise<Chunk> {
    this.counted = number;
    return this.storage.caches.loadChunk(this.index.chunks[number].name, this.storage.files);
  }

  private prefetch(number: number): void {
    // If the chunk is needed, the read is repeated and its error is reported then.
    this.warm(number).catch(() => {});
  }

  private countHit(number: number): void {
    if (number !== this.counted) this.cache.count('hits');
    this.counted = number;
  }
}

/** The fields of a manifest that refer to stored files. */
export interface FileRefs {
  objectFormat: string;
  packs: readonly PackRef[];
  retired: readonly PackRef[];
  tables: readonly string[];
}

/** Lists every stored file that a manifest refers to, directly or through an index or bitmaps. It reads no pages. */
export async function fileNames(files: Pick<StoredFiles, 'get'>, manifest: FileRefs): Promise<Set<string>> {
  const names = new Set(manifest.tables);
  for (const ref of [...manifest.packs, ...manifest.retired]) {
    const index = decodeIndex(await files.get(ref.index));
    const bitmaps = ref.bitmaps ? decodeBitmaps(await files.get(ref.bitmaps)) : undefined;
    const parts = [index.chunks, index.pages?.files ?? [], bitmaps?.pages?.files ?? []].flat();
    for (const name of [ref.index, ref.bitmaps, ...parts.map((part) => part.name)]) if (name) names.add(name);
  }
  return names;
}

import { asBuffer } from '../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../shared/git/object.ts';
import { PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import { decodeRecord, stored } from '../backend/records.ts';
import { cacheKey, loadTable, type Storage } from './caches.ts';
import { PackIndex } from './pack-index.ts';
import { runningTotals } from './ranges.ts';

/** How many chunks are read before they are needed. */
const READ_AHEAD = 4;
export const CHUNK_BYTES = 1024 * 1024;

export interface PackRef {
  index: string;
  bitmaps: string;
  version: number;
  objects: number;
  bytes: number;
  created: number;
}

/** A pack's index, and its chunks, which are read through the cache on demand. */
export class StoredPack {
  private readonly keys: string[] = [];
  private readonly chunkOffsets = [PACK_HEADER_BYTES];

  private constructor(
    readonly ref: PackRef,
    readonly index: PackIndex,
    private readonly storage: Storage,
  ) {}

  static async open(storage: Storage, ref: PackRef, hash: HashAlgorithm): Promise<StoredPack> {
    const index = await loadTable(storage, ref.index, (bytes) => new PackIndex(bytes, hash));
    return new StoredPack(ref, index, storage);
  }

  cachedChunk(number: number): Chunk | undefined {
    return this.storage.caches.chunks.peek(this.key(number));
  }

  chunk(number: number): Promise<Chunk> {
    const read = (): Promise<Buffer> => this.storage.files.get(this.index.chunks[number].name);
    return this.storage.caches.chunks.load(this.key(number), read, (bytes) => new Chunk(bytes));
  }

  /** Loads a chunk, and starts to read the chunks that a walk is likely to need next. */
  async chunkWithRelated(number: number): Promise<Chunk> {
    const chunk = await this.chunk(number);
    for (const related of chunk.related.slice(0, READ_AHEAD)) this.prefetch(related);
    return chunk;
  }

  /** Where an entry starts in the pack as a file. */
  async offsetOf(ordinal: number): Promise<number> {
    const number = this.index.chunkOf(ordinal);
    const { offsets } = await this.chunk(number);
    for (let known = this.chunkOffsets.length; known <= number; known++)
      this.chunkOffsets.push(this.chunkOffsets[known - 1] + this.index.chunks[known - 1].bytes);
    return this.chunkOffsets[number] + offsets[ordinal - this.index.firstInChunk(number)];
  }

  /** Yields the pack data of these chunks, and reads ahead. */
  async *stream(numbers: readonly number[]): AsyncGenerator<Buffer> {
    for (const [at, number] of numbers.entries()) {
      const chunk = this.chunk(number);
      for (const next of numbers.slice(at + 1, at + 1 + READ_AHEAD)) this.prefetch(next);
      yield (await chunk).data;
    }
  }

  private prefetch(number: number): void {
    // If the chunk is needed, the read is repeated and its error is reported then.
    this.chunk(number).catch(() => {});
  }

  private key(number: number): string {
    return (this.keys[number] ??= cacheKey(this.storage, this.index.chunks[number].name));
  }
}

/** About a mebibyte of a pack, with its local index. Entries are numbered from 0 within it. */
export class Chunk {
  readonly data: Buffer;
  /** If its only entry is larger than a chunk, these chunks hold the rest. */
  readonly fragments: readonly number[];
  /** Chunks worth reading ahead: the hinted ones, then those with delta bases, nearest first. */
  readonly related: readonly number[];
  /** Where each entry starts in `data`. */
  readonly offsets: Uint32Array;
  private readonly baseDistances: Uint32Array;

  constructor(bytes: Buffer) {
    const record = decodeRecord(stored.Chunk, bytes, 'a chunk');
    this.data = asBuffer(record.data);
    this.fragments = record.fragments;
    this.related = [...record.prefetch, ...record.baseChunks.toReversed()];
    this.offsets = runningTotals(record.lengths);
    this.baseDistances = Uint32Array.from(record.baseDistances);
  }

  entry(number: number): Buffer {
    return this.data.subarray(this.offsets[number], this.offsets[number + 1]);
  }

  /** How many entries before this entry its delta base is, or 0 if it has no base in this pack. */
  baseDistance(number: number): number {
    return this.baseDistances[number];
  }
}

/** The fields of a manifest that refer to stored files. */
export interface FileRefs {
  objectFormat: string;
  packs: readonly PackRef[];
  retired: readonly PackRef[];
  tables: readonly string[];
}

/** Lists every stored file that a manifest refers to, directly or through a pack index. */
export async function fileNames(storage: Storage, manifest: FileRefs): Promise<Set<string>> {
  const names = new Set(manifest.tables);
  for (const ref of [...manifest.packs, ...manifest.retired]) {
    const { index } = await StoredPack.open(storage, ref, hashAlgorithm(manifest.objectFormat));
    for (const name of [ref.index, ref.bitmaps, ...index.chunks.map((chunk) => chunk.name)])
      if (name) names.add(name);
  }
  return names;
}

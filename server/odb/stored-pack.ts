import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import { cacheKey, loadTable, type Storage } from './caches.ts';
import { Chunk } from './chunk.ts';
import { PackIndex } from './pack-index.ts';

/** How many chunks are read before they are needed. */
const READ_AHEAD = 4;

/** A pack as a manifest lists it. */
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
    const read = (): Promise<Buffer> => this.storage.blobs.get(this.index.chunks[number].name);
    return this.storage.caches.chunks.load(this.key(number), read, (bytes) => new Chunk(bytes));
  }

  /** Loads a chunk, and starts to read the chunks that a walk is likely to need next. */
  async chunkWithRelated(number: number): Promise<Chunk> {
    const chunk = await this.chunk(number);
    for (const related of chunk.related.slice(0, READ_AHEAD)) this.prefetch(related);
    return chunk;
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

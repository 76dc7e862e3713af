import { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { applyDelta, decodeDeltaHeader } from '../../shared/pack/delta.ts';
import { decodeEntryHeader, REF_DELTA, type EntryHeader } from '../../shared/pack/entry.ts';
import { inflateEntry } from '../../shared/pack/inflate.ts';
import type { CachedObject, Caches } from './caches.ts';
import type { MultiPackIndex } from './multi-pack-index.ts';
import type { Chunk, StoredPack } from './stored-pack.ts';

/** The largest object that is held in memory, as deltas and their bases are. Git deltifies none larger. */
const MAX_OBJECT_BYTES = 512 * 1024 * 1024;

export interface StoredEntry {
  header: EntryHeader;
  /** The header and the deflated data, as far as they are in the first chunk. */
  bytes: Buffer;
  /** The chunks of `pack` that hold the rest. */
  fragments: readonly number[];
  pack: StoredPack;
  /** Only a delta has a base. */
  base: Position | undefined;
}

export class ObjectReader {
  constructor(
    private readonly objects: MultiPackIndex,
    readonly caches: Caches,
  ) {}

  /** Returns a promise only if the chunk must be loaded, so that hot loops need not await each object. */
  entry(position: Position): StoredEntry | Promise<StoredEntry> {
    const { objects } = this;
    const packNumber = objects.packOf(position);
    const pack = objects.packs[packNumber];
    const ordinal = position - objects.starts[packNumber];
    const chunkNumber = pack.index.chunkOf(ordinal);
    const decode = (chunk: Chunk): StoredEntry => {
      const number = ordinal - pack.index.firstInChunk(chunkNumber);
      const bytes = chunk.entry(number);
      const header = decodeEntryHeader(bytes, 0, objects.hash.length);
      const distance = chunk.baseDistance(number);
      let base: Position | undefined;
      if (distance > 0) base = objects.follow(packNumber, ordinal - distance);
      else if (header.kind === REF_DELTA) base = objects.locate(bytes, header.length - objects.hash.length);
      return { header, bytes, fragments: chunk.fragments, pack, base };
    };
    const chunk = pack.cachedChunk(chunkNumber);
    return chunk ? decode(chunk) : pack.chunkWithRelated(chunkNumber).then(decode);
  }

  /** The raw id of the entry's base, if it is a delta on an object that an older pack should hold. */
  async thinBase(position: Position): Promise<Buffer | undefined> {
    const { hash, packs, starts } = this.objects;
    const packNumber = this.objects.packOf(position);
    const pack = packs[packNumber];
    const ordinal = position - starts[packNumber];
    const chunkNumber = pack.index.chunkOf(ordinal);
    const bytes = (await pack.chunk(chunkNumber)).entry(ordinal - pack.index.firstInChunk(chunkNumber));
    const { kind, length } = decodeEntryHeader(bytes, 0, hash.length);
    return kind === REF_DELTA ? bytes.subarray(length - hash.length, length) : undefined;
  }

  /** The result is shared with the cache, and must not be changed. */
  async read(position: Position): Promise<CachedObject> {
    const chain: { position: Position; entry: StoredEntry }[] = [];
    let object: CachedObject | undefined;
    for (let next: Position | undefined = position; next !== undefined;) {
      object = this.caches.objects.get(this.cacheKey(next));
      if (object) break;
      const entry: StoredEntry = await this.entry(next);
      chain.push({ position: next, entry });
      next = entry.base;
    }
    const type = this.objects.type(position);
    const slice = chain.length > 2 ? new TimeSlice() : undefined;
    for (const link of chain.reverse()) {
      if (slice?.due) await slice.yield();
      const inflated = await inflate(link.entry);
      object = object
        ? { type, data: applyDelta(object.data, inflated, MAX_OBJECT_BYTES), depth: object.depth + 1 }
        : { type, data: inflated, depth: 0 };
      this.caches.objects.set(this.cacheKey(link.position), object);
    }
    return object!;
  }

  /** The length of the object's content, found without its base. */
  async size(position: Position): Promise<number> {
    const cached = this.caches.objects.get(this.cacheKey(position));
    if (cached) return cached.data.length;
    const entry = await this.entry(position);
    return entry.base === undefined ? entry.header.size : decodeDeltaHeader(await inflate(entry)).resultSize;
  }

  /** A number that is unique to the object in this process, whichever snapshot gave its position. */
  cacheKey(position: Position): number {
    const { objects } = this;
    const pack = objects.packOf(position);
    return objects.packs[pack].index.firstSerial + (position - objects.starts[pack]);
  }
}

async function inflate({ header, bytes, fragments, pack }: StoredEntry): Promise<Buffer> {
  if (header.size > MAX_OBJECT_BYTES) {
    const message = `an object of ${header.size} bytes is too large to be a delta's base`;
    throw new DhtError('too-large', message, { size: header.size, limit: MAX_OBJECT_BYTES });
  }
  const first = bytes.subarray(header.length);
  if (fragments.length === 0) return inflateEntry(first, header.size);
  const parts = [first];
  for await (const part of pack.stream(fragments)) parts.push(part);
  return inflateEntry(Buffer.concat(parts), header.size);
}

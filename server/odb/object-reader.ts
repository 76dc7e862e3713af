import { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { applyDelta, decodeDeltaHeader } from '../../shared/pack/delta.ts';
import { decodeEntryHeader, MAX_ENTRY_HEADER_BYTES, REF_DELTA } from '../../shared/pack/entry.ts';
import type { EntryHeader } from '../../shared/pack/entry.ts';
import { inflateEntry } from '../../shared/pack/inflate.ts';
import type { CachedObject, Caches } from './caches.ts';
import type { MultiPackIndex } from './multi-pack-index.ts';
import type { RawEntry, StoredPack } from './stored-pack.ts';

/** The largest object that is held in memory, as deltas and their bases are. Git deltifies none larger. */
const MAX_OBJECT_BYTES = 512 * 1024 * 1024;

export interface StoredEntry {
  header: EntryHeader;
  /** The header and the deflated data, as far as they are in the first chunk and were asked for. */
  bytes: Buffer;
  /** How many bytes are in the first chunk. */
  length: number;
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
  entry(position: Position, maxBytes = Infinity): StoredEntry | Promise<StoredEntry> {
    const { objects } = this;
    const packNumber = objects.packOf(position);
    const pack = objects.packs[packNumber];
    const ordinal = position - objects.starts[packNumber];
    const raw = pack.entry(ordinal, maxBytes);
    return raw instanceof Promise
      ? raw.then((loaded) => this.decode(packNumber, ordinal, loaded))
      : this.decode(packNumber, ordinal, raw);
  }

  /** The raw id of the entry's base, if it is a delta on an object that an older pack should hold. */
  async thinBase(position: Position): Promise<Buffer | undefined> {
    const { hash, packs, starts } = this.objects;
    const packNumber = this.objects.packOf(position);
    const { bytes } = await packs[packNumber].entry(position - starts[packNumber], MAX_ENTRY_HEADER_BYTES);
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
      let entry = this.entry(next);
      if (entry instanceof Promise) entry = await entry;
      chain.push({ position: next, entry });
      next = entry.base;
    }
    const type = this.objects.type(position);
    const slice = chain.length > 2 ? new TimeSlice() : undefined;
    for (const link of chain.reverse()) {
      if (slice?.due) await slice.yield();
      let inflated = inflate(link.entry);
      if (inflated instanceof Promise) inflated = await inflated;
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
    const { base, header } = await this.entry(position, MAX_ENTRY_HEADER_BYTES);
    return base === undefined
      ? header.size
      : decodeDeltaHeader(await inflate(await this.entry(position))).resultSize;
  }

  /** A number that is unique to the object in this thread, whichever snapshot gave its position. */
  cacheKey(position: Position): number {
    const { objects } = this;
    const pack = objects.packOf(position);
    return objects.packs[pack].index.firstSerial + (position - objects.starts[pack]);
  }

  private decode(
    packNumber: number,
    ordinal: number,
    { bytes, length, baseDistance, fragments }: RawEntry,
  ): StoredEntry {
    const { objects } = this;
    const header = decodeEntryHeader(bytes, 0, objects.hash.length);
    let base: Position | undefined;
    if (baseDistance > 0) base = objects.follow(packNumber, ordinal - baseDistance);
    else if (header.kind === REF_DELTA) base = objects.locate(bytes, header.length - objects.hash.length);
    return { header, bytes, length, fragments, pack: objects.packs[packNumber], base };
  }
}

/** Returns a promise only if the entry has fragments. */
function inflate(entry: StoredEntry): Buffer | Promise<Buffer> {
  const { header, bytes, fragments } = entry;
  if (header.size > MAX_OBJECT_BYTES) {
    const message = `an object of ${header.size} bytes is too large to be a delta's base`;
    throw new DhtError('too-large', message, { size: header.size, limit: MAX_OBJECT_BYTES });
  }
  return fragments.length === 0
    ? inflateEntry(bytes.subarray(header.length), header.size)
    : inflateFragments(entry);
}

async function inflateFragments({ header, bytes, fragments, pack }: StoredEntry): Promise<Buffer> {
  const parts = [bytes.subarray(header.length)];
  for await (const part of pack.stream(fragments)) parts.push(part);
  return inflateEntry(Buffer.concat(parts), header.size);
}

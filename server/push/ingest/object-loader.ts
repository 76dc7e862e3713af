import { pipeline } from 'node:stream/promises';
import { createDeflate, deflateSync } from 'node:zlib';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { ByteReader, piecesOf, type ByteSource, type Pieces } from '../../../shared/bytes.ts';
import { BLOB, objectHasher, type ObjectId, type ObjectType } from '../../../shared/git/object.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { applyDelta, applyDeltaInPieces } from '../../../shared/pack/delta.ts';
import { inflateEntry, inflatePieces } from '../../../shared/pack/inflate.ts';
import { checkLimit, FREE_EXPANSION, MIB, type Limits } from '../../limits.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import type { StoredEntry } from '../../odb/object-reader.ts';
import type { Budget } from '../../worker/budget.ts';
import type { Spool } from '../../worker/spool.ts';
import { NONE, type EntryNumber, type IdNumber, type PushedPack } from './pushed-pack.ts';

/** The cost of applying a delta a second time, in bytes, beyond the size of its result. */
const REBUILD_COST = 16 * 1024;
/** Node pools smaller buffers itself. */
const MIN_BYTES = 4096;

export interface IngestContext {
  pack: PushedPack;
  /** The objects that the pack may link to and use as delta bases. */
  repository: ObjectDatabase;
  newSpool: () => Spool;
  /** Only a push has limits. A repack has none, and also skips the checks for unsafe objects and hash collisions. */
  limits: Limits | undefined;
  /** The ids of the objects that an admin has exempted from the checks for unsafe objects. */
  accepted?: readonly ObjectId[];
  /** The bytes of memory for the content of objects. Delta bases get half of it, and no one object more than a quarter. */
  contentBytes: number;
  /** It counts inflated bytes. */
  budget: Budget;
  slice: TimeSlice;
}

/**
 * Builds the content of pushed and stored objects in bounded memory, and counts the work against the limits. Create it
 * after the scan, `release` each result, and `close` it at the end.
 */
export class ObjectLoader {
  private readonly spools = new Set<ByteSource>();
  private readonly pool: BufferPool;
  /** Larger content is kept in a spool. */
  private readonly inMemoryBytes: number;
  private expansion: number;

  constructor(private readonly context: IngestContext) {
    this.pool = new BufferPool(context.contentBytes / 8);
    this.inMemoryBytes = context.contentBytes / 4;
    this.expansion = -FREE_EXPANSION * context.pack.spool.length;
  }

  /** Builds the object of a whole or resolved entry, from the start of its delta chain. */
  async loadEntry(entry: EntryNumber): Promise<ByteSource> {
    const { pack, slice } = this.context;
    const chain = [entry];
    for (let base = pack.baseOf(entry); base !== NONE; base = pack.baseOf(base)) chain.push(base);
    const root = chain[chain.length - 1];
    let data = await (pack.isThin(root)
      ? this.loadStored(pack.baseIds.get(root))
      : this.inflate(chain.pop()!));
    for (const delta of chain.reverse()) {
      const base = data;
      this.spend(REBUILD_COST);
      data = await this.applyDelta(base, delta);
      this.release(base);
      if (slice.due) await slice.yield();
    }
    return data;
  }

  async loadStored(id: IdNumber): Promise<ByteSource> {
    const { pack, repository } = this.context;
    return (await this.loadAt(repository.locate(pack.rawId(id), 0))).data;
  }

  /** Reads a stored object, and the length of its delta chain. */
  async loadAt(position: Position): Promise<{ data: ByteSource; depth: number }> {
    const { reader } = this.context.repository;
    const size = await reader.size(position);
    this.spend(size);
    const entry = await reader.entry(position);
    if (size <= this.inMemoryBytes || entry.base !== undefined) return reader.read(position);
    return { data: await this.inflateToSpool(deflatedData(entry), size), depth: 0 };
  }

  /** Applies a delta. It returns a promise only if the base, the delta or the result needs a spool. */
  applyDelta(base: ByteSource, entry: EntryNumber): ByteSource | Promise<ByteSource> {
    const { pack } = this.context;
    const size = pack.resultSizes.get(entry);
    this.spend(size);
    if (!Buffer.isBuffer(base) || Math.max(size, pack.sizes.get(entry)) > this.inMemoryBytes)
      return this.applyToSpool(base, entry);
    return applyDelta(base, pack.keptDelta(entry) ?? this.inflateSmall(entry), size, this.pool.take);
  }

  async computeId(type: ObjectType, data: ByteSource): Promise<Buffer> {
    const { pack, slice } = this.context;
    const hasher = objectHasher(pack.hash, type, data.length);
    for (const piece of piecesOf(data)) {
      hasher.update(piece);
      if (slice.due) await slice.yield();
    }
    return hasher.digest();
  }

  /** Turns a resolved delta into a whole entry, at the end of the pack's spool. */
  async storeWhole(entry: EntryNumber, data: ByteSource): Promise<void> {
    const { pack, slice } = this.context;
    const start = pack.spool.length;
    if (Buffer.isBuffer(data) || pack.typeOf(entry) !== BLOB) {
      pack.spool.append(deflateSync(data.subarray(0, data.length)));
    } else {
      await pipeline(piecesOf(data), createDeflate({ level: 1, chunkSize: MIB }), async (deflated) => {
        for await (const piece of deflated) {
          pack.spool.append(piece as Buffer);
          if (slice.due) await slice.yield();
        }
      });
    }
    pack.replaceByWhole(entry, start);
  }

  /** Nothing may read `data` afterwards. */
  release(data: ByteSource | undefined): void {
    if (Buffer.isBuffer(data)) this.pool.release(data);
    else if (data && this.spools.delete(data)) (data as Spool).close();
  }

  close(): void {
    for (const spool of this.spools) this.release(spool);
  }

  private spend(bytes: number): void {
    this.context.budget.spend(bytes);
    checkLimit(this.context.limits, 'expansionMib', (this.expansion += bytes));
  }

  private inflateSmall(entry: EntryNumber): Buffer {
    const { spool, dataStarts, ends, sizes } = this.context.pack;
    return inflateEntry(spool.subarray(dataStarts.get(entry), ends.get(entry)), sizes.get(entry));
  }

  private async inflate(entry: EntryNumber): Promise<ByteSource> {
    const { pack } = this.context;
    const size = pack.sizes.get(entry);
    this.spend(size);
    return size > this.inMemoryBytes
      ? this.inflateToSpool(pack.deflated(entry), size)
      : this.inflateSmall(entry);
  }

  private async applyToSpool(base: ByteSource, entry: EntryNumber): Promise<ByteSource> {
    const delta = await this.inflate(entry);
    const result = await this.toSpool(applyDeltaInPieces(base, delta));
    this.release(delta);
    return result;
  }

  private inflateToSpool(deflated: Pieces, size: number): Promise<Spool> {
    return this.toSpool(inflatePieces(new ByteReader(deflated), size, () => {}));
  }

  private async toSpool(pieces: Pieces): Promise<Spool> {
    const { newSpool, slice } = this.context;
    const spool = newSpool();
    this.spools.add(spool);
    for await (const piece of pieces) {
      spool.append(piece);
      if (slice.due) await slice.yield();
    }
    return spool;
  }
}

export async function* deflatedData({ header, bytes, fragments, pack }: StoredEntry): AsyncGenerator<Buffer> {
  yield bytes.subarray(header.length);
  yield* pack.stream(fragments);
}

/** Reuses buffers. A history inflates to gigabytes, and allocating memory for each object costs more than filling it. */
export class BufferPool {
  /** The free buffers of `2 ** n` bytes are at index n. */
  private readonly free: Buffer[][] = [];
  private readonly inUse = new Map<object, Buffer>();
  private freeBytes = 0;

  constructor(private readonly maxFreeBytes: number) {}

  readonly take = (length: number): Buffer => {
    if (length < MIN_BYTES) return Buffer.allocUnsafe(length);
    const power = 32 - Math.clz32(length - 1);
    let whole = this.free[power]?.pop();
    if (whole) this.freeBytes -= whole.length;
    else whole = Buffer.allocUnsafeSlow(2 ** power);
    const part = whole.subarray(0, length);
    this.inUse.set(part, whole);
    return part;
  };

  /** Nothing may read `part` afterwards. A buffer that is not from `take` is ignored. */
  release(part: object): void {
    const whole = this.inUse.get(part);
    if (!whole) return;
    this.inUse.delete(part);
    if (this.freeBytes + whole.length > this.maxFreeBytes) return;
    this.freeBytes += whole.length;
    (this.free[31 - Math.clz32(whole.length)] ??= []).push(whole);
  }
}

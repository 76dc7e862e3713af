import { createHash, randomBytes, type Hash } from 'node:crypto';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Column, WideColumn } from '../../../shared/column.ts';
import type { HashAlgorithm } from '../../../shared/git/object.ts';
import {
  encodeDeltaHeader,
  encodePackHeader,
  encodeWholeHeader,
  PACK_HEADER_BYTES,
} from '../../../shared/pack/entry.ts';
import { encodeRecord, stored } from '../../backend/records.ts';
import { CHUNK_BYTES } from '../../odb/chunk.ts';
import { TYPE_ORDER } from '../../odb/pack-index.ts';
import { lastAtMost } from '../../odb/ranges.ts';
import { namedFile, type NamedFile } from '../../odb/stored-files.ts';
import { GrowingBuffer } from '../../worker/spool.ts';
import { NONE, type EntryNumber, type PushedPack } from './pushed-pack.ts';

const CONCURRENT_PUTS = 4;

/** The order in which a pack is stored. */
export interface Layout {
  /** The entry at each ordinal. */
  entries: Column;
  /** The ordinal of each entry. It is NONE for a duplicate, which is left out. */
  ordinals: Column;
  /** The number of objects of each type, in TYPE_ORDER. */
  counts: number[];
}

export interface WrittenChunks {
  chunks: stored.ChunkRef.$Properties[];
  checksum: Buffer;
  deltas: number;
  /** The size of the pack as a file. */
  bytes: number;
}

/** Groups the entries by type and puts bases before deltas. Otherwise it keeps the sender's order. */
export async function planLayout(pack: PushedPack, slice: TimeSlice): Promise<Layout> {
  const entries = new Column(pack.memory);
  const ordinals = new Column(pack.memory, NONE);
  const counts = [];
  for (const type of TYPE_ORDER) {
    const before = entries.length;
    for (let entry = 0; entry < pack.count; entry++) {
      if (entry % 1024 === 1023 && slice.due) await slice.yield();
      if (pack.typeOf(entry) !== type || pack.entryOf(pack.idOf.get(entry)) !== entry) continue;
      const chain: EntryNumber[] = [];
      for (let next = entry; next !== NONE && ordinals.get(next) === NONE; next = pack.baseOf(next))
        chain.push(next);
      for (const next of chain.reverse()) ordinals.set(next, entries.push(next));
    }
    counts.push(entries.length - before);
  }
  return { entries, ordinals, counts };
}

/** Stores a resolved pack as chunks. The deflated data is copied unchanged. */
export async function writeChunks(
  pack: PushedPack,
  { entries, ordinals }: Layout,
  { put, slice }: { put: (file: NamedFile) => Promise<void>; slice: TimeSlice },
): Promise<WrittenChunks> {
  const writer = new ChunkWriter(pack.hash, entries.length, put);
  const offsets = new WideColumn(pack.memory);
  const isLarge = pack.spool.length > CHUNK_BYTES;
  let deltas = 0;
  for (let ordinal = 0; ordinal < entries.length; ordinal++) {
    const entry = entries.get(ordinal);
    const type = pack.typeOf(entry);
    if (isLarge && ordinal > 0 && type !== pack.typeOf(entries.get(ordinal - 1))) await writer.endChunk();
    offsets.set(ordinal, writer.offset);
    const size = pack.sizes.get(entry);
    const start = pack.dataStarts.get(entry);
    const base = pack.baseOf(entry) === NONE ? undefined : ordinals.get(pack.baseOf(entry));
    let header: Buffer;
    if (base !== undefined) header = encodeDeltaHeader(size, writer.offset - offsets.get(base));
    else if (pack.isThin(entry)) header = encodeDeltaHeader(size, pack.rawId(pack.baseIds.get(entry)));
    else header = encodeWholeHeader(type, size);
    if (pack.baseIds.get(entry) !== NONE) deltas++;
    const read = (from: number, to: number): Buffer => pack.spool.subarray(start + from, start + to);
    await writer.add({ header, dataLength: pack.ends.get(entry) - start, read, base });
    if (slice.due) await slice.yield();
  }
  const checksum = await writer.finish();
  return { chunks: writer.chunks, checksum, deltas, bytes: writer.offset + checksum.length };
}

/** A pack entry whose deflated data need not be in memory. */
interface OutgoingEntry {
  header: Buffer;
  dataLength: number;
  read(start: number, end: number): Buffer;
  /** The ordinal of its base, if that is in this pack. */
  base: number | undefined;
}

/** Gathers the entries that `add` is given into chunks, and stores each when it is full. `finish` comes last. */
class ChunkWriter {
  readonly chunks: stored.ChunkRef.$Properties[] = [];
  /** Where the next entry starts in the pack as a file. */
  offset = PACK_HEADER_BYTES;

  private readonly checksum: Hash;
  private readonly salt = randomBytes(8);
  private readonly puts: Promise<void>[] = [];
  /** The first ordinal of each chunk, the open one included. */
  private readonly starts = [0];
  private ordinal = 0;
  /** The open chunk's data. */
  private readonly open = new GrowingBuffer(CHUNK_BYTES);
  private lengths: number[] = [];
  private baseDistances: number[] = [];
  private baseChunks = new Set<number>();

  constructor(
    hash: HashAlgorithm,
    objects: number,
    private readonly put: (file: NamedFile) => Promise<void>,
  ) {
    this.checksum = createHash(hash.name).update(encodePackHeader(objects));
  }

  async add(entry: OutgoingEntry): Promise<void> {
    const { header, dataLength, base } = entry;
    const length = header.length + dataLength;
    if (this.open.length + length > CHUNK_BYTES) await this.endChunk({ prefetch: [this.chunks.length + 1] });

    const first = Math.min(dataLength, CHUNK_BYTES - header.length);
    this.open.append(header);
    this.open.append(entry.read(0, first));
    this.lengths.push(header.length + first);
    this.baseDistances.push(base === undefined ? 0 : this.ordinal - base);
    if (base !== undefined && base < this.starts[this.chunks.length]) {
      this.baseChunks.add(lastAtMost(this.starts, base));
    }
    this.ordinal++;
    this.offset += length;
    if (first === dataLength) return;

    const count = Math.ceil((dataLength - first) / CHUNK_BYTES);
    await this.endChunk({ fragments: Array.from({ length: count }, (_, i) => this.chunks.length + 1 + i) });
    for (let at = first; at < dataLength; at += CHUNK_BYTES) {
      this.open.append(entry.read(at, Math.min(dataLength, at + CHUNK_BYTES)));
      await this.endChunk();
    }
  }

  /** Ends the open chunk, unless it is empty. */
  async endChunk(meta: { prefetch?: number[]; fragments?: number[] } = {}): Promise<void> {
    if (this.open.length === 0) return;
    const { salt, lengths, baseDistances } = this;
    const data = this.open.subarray(0, this.open.length);
    const baseChunks = [...this.baseChunks].sort((a, b) => a - b);
    const record = { salt, data, lengths, baseDistances, baseChunks, ...meta };
    const file = namedFile('chunk', encodeRecord(stored.Chunk, record));
    this.checksum.update(data);
    this.chunks.push({ name: file.name, entries: lengths.length, bytes: data.length });
    this.starts.push(this.ordinal);
    this.lengths = [];
    this.baseDistances = [];
    this.baseChunks = new Set();
    this.open.length = 0;

    const put = this.put(file);
    // It is awaited later, and must not count as unhandled until then.
    put.catch(() => {});
    if (this.puts.push(put) >= CONCURRENT_PUTS) await this.puts.shift();
  }

  /** Resolves to the pack's trailer once every chunk is stored. */
  async finish(): Promise<Buffer> {
    await this.endChunk();
    await Promise.all(this.puts);
    return this.checksum.digest();
  }
}

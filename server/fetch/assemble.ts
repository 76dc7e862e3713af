import { createHash } from 'node:crypto';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Column, ColumnMemory, findFromEnd, WideColumn } from '../../shared/column.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import {
  encodePackHeader,
  MAX_ENTRY_HEADER_BYTES,
  PACK_HEADER_BYTES,
  writeEntryHeader,
} from '../../shared/pack/entry.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { StoredEntry } from '../odb/object-reader.ts';
import { STREAMED_BYTES, type StoredPack } from '../odb/stored-pack.ts';
import { Redelta, type NewEntry } from './redelta.ts';
import type { Selection } from './select.ts';

const FIRST_READ_BYTES = 1024;
const FIRST_BATCH_BYTES = 2048;
/** In a larger pack, no new deltas are tried for objects that are stored whole. */
const MAX_OBJECTS_TO_DELTIFY = 5000;

export interface PackOptions {
  /** A delta's base may be an object that only the client has. */
  thin: boolean;
  /** The client reads offset deltas. */
  offsetDeltas: boolean;
}

/** The first pack, if all of it is selected and it can be sent as it is stored. */
export function verbatimPack(
  objects: ObjectDatabase,
  selection: Selection,
  options: PackOptions,
): StoredPack | undefined {
  const first = objects.packs.at(0);
  return first &&
    options.offsetDeltas &&
    !selection.selfContained &&
    selection.objects.nextAbsent(0) >= first.index.objects
    ? first
    : undefined;
}

/**
 * Streams the selected objects as a pack, copying their stored bytes wherever the client can use them. `memory` holds
 * the offsets of the entries.
 */
export async function* assemblePack(
  objects: ObjectDatabase,
  selection: Selection,
  options: PackOptions,
  slice: TimeSlice,
  memory = new ColumnMemory(),
): AsyncGenerator<Buffer> {
  const count = selection.objects.count();
  const header = encodePackHeader(count);
  yield header;

  const first = verbatimPack(objects, selection, options);
  const asStored = count === first?.index.objects;
  const checksum = asStored ? undefined : createHash(objects.hash.name).update(header);
  const assembler = new Assembler(objects, selection, options, count, memory);
  if (first) {
    for await (const data of first.stream([...first.index.chunks.keys()])) {
      checksum?.update(data);
      assembler.offset += data.length;
      yield data;
      if (slice.due) await slice.yield();
    }
  }
  for await (const data of assembler.entriesFrom(first?.index.objects ?? 0, slice)) {
    checksum?.update(data);
    yield data;
  }
  yield checksum?.digest() ?? first!.index.checksum;
}

/** Writes the entries of one pack, and tracks their offsets for offset deltas. */
class Assembler {
  offset = PACK_HEADER_BYTES;
  /** The objects written so far, and where each starts. */
  private readonly written: Column;
  private readonly offsets: WideColumn;
  private readonly redelta: Redelta;
  private readonly deltifies: boolean;

  constructor(
    private readonly objects: ObjectDatabase,
    private readonly selection: Selection,
    private readonly options: PackOptions,
    count: number,
    memory: ColumnMemory,
  ) {
    this.written = new Column(memory);
    this.offsets = new WideColumn(memory);
    this.redelta = new Redelta(objects, (base) => this.isUsable(base));
    this.deltifies = count <= MAX_OBJECTS_TO_DELTIFY;
  }

  /** Writes in the order of positions, which puts each base before its deltas and reads each chunk once. */
  async *entriesFrom(start: Position, slice: TimeSlice): AsyncGenerator<Buffer> {
    const selected = this.selection.objects;
    const batch = new Batch();
    for (let position = selected.next(start); position >= 0; position = selected.next(position + 1)) {
      // A long entry may be replaced by a delta, so at first only its start is read.
      let entry = this.objects.reader.entry(position, this.deltifies ? FIRST_READ_BYTES : Infinity);
      if (entry instanceof Promise) entry = await entry;
      const encoding = this.reencode(position, entry);
      const fresh = encoding && (await encoding);
      if (!fresh && entry.bytes.length < entry.length) entry = await this.objects.reader.entry(position);
      const { base, size } = fresh ?? { base: entry.base, size: entry.header.size };
      // go-git fails on some deltas that name a base in the same pack by its id, which Git never sends.
      const copiedAt = base !== undefined && base < start ? await this.objects.packs[0].offsetOf(base) : 0;
      const sentBase = base === undefined ? undefined : this.referenceTo(base, copiedAt);
      this.written.push(position);
      this.offsets.push(this.offset);
      const data = fresh?.deflated ?? entry.bytes.subarray(entry.header.length);
      this.offset += batch.add({ type: this.objects.type(position), size, base: sentBase }, data);

      const fragments = fresh ? [] : entry.fragments;
      if (fragments.length > 0 || batch.length >= STREAMED_BYTES) {
        yield batch.take();
        for await (const fragment of entry.pack.stream(fragments)) {
          this.offset += fragment.length;
          yield fragment;
        }
      }
      if ((encoding || this.written.length % 64 === 0) && slice.due) await slice.yield();
    }
    if (batch.length > 0) yield batch.take();
  }

  private reencode(position: Position, entry: StoredEntry): Promise<NewEntry | undefined> | undefined {
    const { predecessors, selfContained, objects: selected } = this.selection;
    if (entry.base !== undefined && selfContained?.has(position) && !selfContained.has(entry.base))
      return this.redelta.whole(position);
    if (entry.base !== undefined && this.isUsable(entry.base)) return undefined;
    let predecessor = this.options.thin ? predecessors.get(position) : undefined;
    // A predecessor that is sent too might itself be a delta on this object.
    if (predecessor !== undefined && selected.has(predecessor)) predecessor = undefined;
    if (entry.base !== undefined) return this.redelta.replaceBase(position, entry, predecessor);
    return this.deltifies && predecessor !== undefined
      ? this.redelta.deltify(position, entry, predecessor)
      : undefined;
  }

  /** A base's distance or raw id. `copiedAt` is its offset if it was sent with the whole first pack, and otherwise 0. */
  private referenceTo(base: Position, copiedAt: number): number | Buffer {
    const isWritten = !copiedAt && this.selection.objects.has(base);
    const start = isWritten ? this.offsets.get(findFromEnd(this.written, base)) : copiedAt;
    return start && this.options.offsetDeltas ? this.offset - start : this.objects.rawId(base);
  }

  private isUsable(base: Position): boolean {
    return this.selection.objects.has(base) || (this.options.thin && this.selection.common.has(base));
  }
}

/** Gathers entries in one buffer, which grows as they come. */
class Batch {
  length = 0;
  private buffer = Buffer.allocUnsafe(FIRST_BATCH_BYTES);

  /** Returns the entry's length. */
  add(header: Parameters<typeof writeEntryHeader>[2], data: Buffer): number {
    const start = this.length;
    const needed = start + MAX_ENTRY_HEADER_BYTES + data.length;
    if (needed > this.buffer.length) {
      const grown = Buffer.allocUnsafe(
        Math.max(needed, Math.min(4 * needed, STREAMED_BYTES + FIRST_BATCH_BYTES)),
      );
      this.buffer.copy(grown, 0, 0, start);
      this.buffer = grown;
    }
    const dataStart = writeEntryHeader(this.buffer, start, header);
    this.buffer.set(data, dataStart);
    this.length = dataStart + data.length;
    return this.length - start;
  }

  take(): Buffer {
    const taken = this.buffer.subarray(0, this.length);
    this.buffer = Buffer.alloc(0);
    this.length = 0;
    return taken;
  }
}

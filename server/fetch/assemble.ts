import { createHash } from 'node:crypto';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { Column, ColumnMemory, findFromEnd, WideColumn } from '../../shared/column.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import {
  encodeDeltaHeader,
  encodePackHeader,
  encodeWholeHeader,
  PACK_HEADER_BYTES,
} from '../../shared/pack/entry.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { StoredEntry } from '../odb/object-reader.ts';
import { STREAMED_BYTES, type StoredPack } from '../odb/stored-pack.ts';
import { Redelta, type NewEntry } from './redelta.ts';
import type { Selection } from './select.ts';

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
  return first && options.offsetDeltas && selection.objects.nextAbsent(0) >= first.index.objects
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
    let batch: Buffer[] = [];
    let batchStart = this.offset;
    for (let position = selected.next(start); position >= 0; position = selected.next(position + 1)) {
      let entry = this.objects.reader.entry(position);
      if (entry instanceof Promise) entry = await entry;
      const encoding = this.reencode(position, entry);
      const fresh = encoding && (await encoding);
      const { base, size } = fresh ?? { base: entry.base, size: entry.header.size };
      // go-git fails on some deltas that name a base in the same pack by its id, which Git never sends.
      const copiedAt = base !== undefined && base < start ? await this.objects.packs[0].offsetOf(base) : 0;
      const header = this.header(position, { base, size }, copiedAt);
      const data = fresh?.deflated ?? entry.bytes.subarray(entry.header.length);
      this.written.push(position);
      this.offsets.push(this.offset);
      batch.push(header, data);
      this.offset += header.length + data.length;

      const fragments = fresh ? [] : entry.fragments;
      if (fragments.length > 0 || this.offset - batchStart >= STREAMED_BYTES) {
        yield Buffer.concat(batch);
        for await (const fragment of entry.pack.stream(fragments)) {
          this.offset += fragment.length;
          yield fragment;
        }
        batch = [];
        batchStart = this.offset;
      }
      if (slice.due) await slice.yield();
    }
    if (batch.length > 0) yield Buffer.concat(batch);
  }

  private reencode(position: Position, entry: StoredEntry): Promise<NewEntry | undefined> | undefined {
    if (entry.base !== undefined && this.isUsable(entry.base)) return undefined;
    const { predecessors, objects: selected } = this.selection;
    let predecessor = this.options.thin ? predecessors.get(position) : undefined;
    // A predecessor that is sent too might itself be a delta on this object.
    if (predecessor !== undefined && selected.has(predecessor)) predecessor = undefined;
    if (entry.base !== undefined) return this.redelta.replaceBase(position, entry, predecessor);
    return this.deltifies && predecessor !== undefined
      ? this.redelta.deltify(position, entry, predecessor)
      : undefined;
  }

  /** `copiedAt` is the base's offset if it was sent with the whole first pack, and otherwise 0. */
  private header(position: Position, { base, size }: Omit<NewEntry, 'deflated'>, copiedAt: number): Buffer {
    if (base === undefined) return encodeWholeHeader(this.objects.type(position), size);
    const isWritten = !copiedAt && this.selection.objects.has(base);
    const start = isWritten ? this.offsets.get(findFromEnd(this.written, base)) : copiedAt;
    return encodeDeltaHeader(
      size,
      start && this.options.offsetDeltas ? this.offset - start : this.objects.rawId(base),
    );
  }

  private isUsable(base: Position): boolean {
    return this.selection.objects.has(base) || (this.options.thin && this.selection.common.has(base));
  }
}

import { createHash } from 'node:crypto';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import {
  encodeDeltaHeader,
  encodePackHeader,
  encodeWholeHeader,
  PACK_HEADER_BYTES,
} from '../../shared/pack/entry.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { StoredEntry } from '../odb/object-reader.ts';
import { Redelta, type NewEntry } from './redelta.ts';
import type { Selection } from './select.ts';

const BATCH_BYTES = 256 * 1024;
/** In a larger pack, no new deltas are tried for objects that are stored whole. */
const MAX_OBJECTS_TO_DELTIFY = 5000;

export interface PackOptions {
  /** A delta's base may be an object that only the client has. */
  thin: boolean;
  /** The client reads offset deltas. */
  offsetDeltas: boolean;
}

/** Streams the selected objects as a pack, copying their stored bytes wherever the client can use them. */
export async function* assemblePack(
  objects: ObjectDatabase,
  selection: Selection,
  options: PackOptions,
  slice: TimeSlice,
): AsyncGenerator<Buffer> {
  const count = selection.objects.count();
  const header = encodePackHeader(count);
  yield header;

  const first = objects.packs.at(0);
  const verbatim = first && options.offsetDeltas && selection.objects.nextAbsent(0) >= first.index.objects;
  const asStored = verbatim && count === first.index.objects;
  const checksum = asStored ? undefined : createHash(objects.hash.name).update(header);
  const assembler = new Assembler(objects, selection, options, count);
  if (verbatim) {
    for await (const data of first.stream([...first.index.chunks.keys()])) {
      checksum?.update(data);
      assembler.offset += data.length;
      yield data;
      if (slice.due) await slice.yield();
    }
  }
  for await (const data of assembler.entriesFrom(verbatim ? first.index.objects : 0, slice)) {
    checksum?.update(data);
    yield data;
  }
  yield checksum?.digest() ?? first!.index.checksum;
}

/** Writes the entries of one pack, and tracks their offsets for offset deltas. */
class Assembler {
  offset = PACK_HEADER_BYTES;
  /** Where the objects written so far start. */
  private readonly offsets: Map<Position, number> | Float64Array;
  private readonly redelta: Redelta;
  private readonly deltifies: boolean;

  constructor(
    private readonly objects: ObjectDatabase,
    private readonly selection: Selection,
    private readonly options: PackOptions,
    count: number,
  ) {
    this.offsets = count > objects.size / 16 ? new Float64Array(objects.size) : new Map();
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
      if (this.offsets instanceof Map) this.offsets.set(position, this.offset);
      else this.offsets[position] = this.offset;
      batch.push(header, data);
      this.offset += header.length + data.length;

      const fragments = fresh ? [] : entry.fragments;
      if (fragments.length > 0 || this.offset - batchStart >= BATCH_BYTES) {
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
    const start = copiedAt || (this.offsets instanceof Map ? this.offsets.get(base) : this.offsets[base]);
    return encodeDeltaHeader(
      size,
      start && this.options.offsetDeltas ? this.offset - start : this.objects.rawId(base),
    );
  }

  private isUsable(base: Position): boolean {
    return this.selection.objects.has(base) || (this.options.thin && this.selection.common.has(base));
  }
}

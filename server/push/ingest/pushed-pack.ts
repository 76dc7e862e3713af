import { piecesOf } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { IdTable } from '../../../shared/git/id-table.ts';
import type { HashAlgorithm, ObjectType } from '../../../shared/git/object.ts';
import { decodeDeltaHeader } from '../../../shared/pack/delta.ts';
import { OFS_DELTA } from '../../../shared/pack/entry.ts';
import type { ScannedEntry } from '../../../shared/pack/scanner.ts';
import { lastAtMost } from '../../odb/ranges.ts';
import { GrowingBuffer, type Spool } from './spool.ts';

/** An entry's place in the pack as it was sent. */
export type EntryNumber = number;
/** An id's number in `PushedPack.ids`. */
export type IdNumber = number;

export const NONE = -1;

/** A delta up to this size is kept inflated, because setting up zlib takes longer than inflating it. */
const MAX_KEPT_DELTA_BYTES = 2048;
const MAX_KEPT_BYTES = 96 * 1024 * 1024;

/**
 * What is known of a pack during its ingest. The scan adds the entries, and each delta gets its id and type when it
 * is resolved. Each public array has one item for each entry.
 */
export class PushedPack {
  /** Every id that the pack defines, links to or uses as a base. */
  readonly ids: IdTable;
  readonly offsets: number[] = [];
  readonly dataStarts: number[] = [];
  readonly ends: number[] = [];
  /** The size of the inflated data, which for a delta is the delta itself. */
  readonly sizes: number[] = [];
  /** The size of the object, as the entry declares it. */
  readonly resultSizes: number[] = [];
  /** An offset delta's base. */
  readonly baseEntries: EntryNumber[] = [];
  /** A ref delta's base. It is also set for an offset delta once that is resolved. */
  readonly baseIds: IdNumber[] = [];
  /** A delta has NONE and 0 in these two until it is resolved. */
  readonly idOf: IdNumber[] = [];
  readonly types: (ObjectType | 0)[] = [];
  /** Resolved deltas whose base is in the repository. */
  readonly thin = new Set<EntryNumber>();
  /** The small deltas as the scan inflated them, and where each entry's starts. Other entries have no bytes here. */
  private readonly keptDeltas = new GrowingBuffer(MAX_KEPT_BYTES);
  private readonly keptStarts = [0];
  /** For each id number, the first entry that was found to have that id. Later ones are dropped. */
  private readonly entriesById: EntryNumber[] = [];

  constructor(
    readonly hash: HashAlgorithm,
    readonly spool: Spool,
  ) {
    this.ids = new IdTable(hash.length);
  }

  get count(): number {
    return this.offsets.length;
  }

  add({ header, offset, end, baseId, deltaStart }: ScannedEntry): EntryNumber {
    let base = NONE;
    if (header.kind === OFS_DELTA) {
      base = lastAtMost(this.offsets, offset - header.distance);
      if (this.offsets[base] !== offset - header.distance) {
        throw new DhtError('damaged-pack', `the delta at offset ${offset} has no entry as its base`, {
          offset,
        });
      }
    }
    this.baseEntries.push(base);
    this.baseIds.push(baseId ? this.ids.intern(baseId) : NONE);
    this.dataStarts.push(offset + header.length);
    this.ends.push(end);
    this.sizes.push(header.size);
    this.resultSizes.push(deltaStart ? decodeDeltaHeader(deltaStart).resultSize : header.size);
    // No more is kept than has been received, however much that inflates to.
    const room = Math.min(MAX_KEPT_DELTA_BYTES, Math.min(MAX_KEPT_BYTES, end) - this.keptDeltas.length);
    if (deltaStart?.length === header.size && header.size <= room) this.keptDeltas.append(deltaStart);
    this.keptStarts.push(this.keptDeltas.length);
    this.idOf.push(NONE);
    this.types.push(0);
    return this.offsets.push(offset) - 1;
  }

  keptDelta(entry: EntryNumber): Buffer | undefined {
    const start = this.keptStarts[entry];
    const end = this.keptStarts[entry + 1];
    return start < end ? this.keptDeltas.subarray(start, end) : undefined;
  }

  /** Gives an entry its id. Returns false if another entry has it already. */
  assignId(entry: EntryNumber, rawId: Buffer, type: ObjectType): boolean {
    const id = this.ids.intern(rawId);
    this.idOf[entry] = id;
    this.types[entry] = type;
    while (this.entriesById.length <= id) this.entriesById.push(NONE);
    if (this.entriesById[id] !== NONE) return false;
    this.entriesById[id] = entry;
    return true;
  }

  entryOf(id: IdNumber): EntryNumber {
    return id < this.entriesById.length ? this.entriesById[id] : NONE;
  }

  /** The entry that is a resolved delta's base, or NONE if the entry is whole or its base is in the repository. */
  baseOf(entry: EntryNumber): EntryNumber {
    const id = this.baseIds[entry];
    return id === NONE || this.thin.has(entry) ? NONE : this.entryOf(id);
  }

  rawId(id: IdNumber): Buffer {
    return this.ids.raw.subarray(id * this.hash.length, (id + 1) * this.hash.length);
  }

  deflated(entry: EntryNumber): Iterable<Buffer> {
    return piecesOf(this.spool, this.dataStarts[entry], this.ends[entry]);
  }

  /** Points a delta's entry to its whole object, which the spool holds deflated from `start` to its end. */
  replaceByWhole(entry: EntryNumber, start: number): void {
    this.dataStarts[entry] = start;
    this.ends[entry] = this.spool.length;
    this.sizes[entry] = this.resultSizes[entry];
    this.baseIds[entry] = NONE;
    this.thin.delete(entry);
  }
}

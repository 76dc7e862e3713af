import { piecesOf } from '../../../shared/bytes.ts';
import { Column, findFromEnd, WideColumn, type ColumnMemory } from '../../../shared/column.ts';
import { DhtError } from '../../../shared/errors.ts';
import { IdTable } from '../../../shared/git/id-table.ts';
import type { HashAlgorithm, ObjectType } from '../../../shared/git/object.ts';
import { decodeDeltaHeader } from '../../../shared/pack/delta.ts';
import { isWhole, OFS_DELTA } from '../../../shared/pack/entry.ts';
import type { ScannedEntry } from '../../../shared/pack/scanner.ts';
import type { Spool } from '../../worker/spool.ts';

/** An entry's place in the pack as it was sent. */
export type EntryNumber = number;
/** An id's number in `PushedPack.ids`. */
export type IdNumber = number;

export const NONE = -1;

/** A delta up to this size is kept inflated, because setting up zlib takes longer than inflating it. */
const MAX_KEPT_DELTA_BYTES = 2048;
const TYPE_BITS = 7;
const IS_WHOLE = 8;
const IS_THIN = 16;

/**
 * What is known of a pack during its ingest. The scan adds the entries, and each delta gets its id and type when it
 * is resolved. Each public column has one item for each entry.
 */
export class PushedPack {
  /** Every id that the pack defines, links to or uses as a base. */
  readonly ids: IdTable;
  readonly dataStarts: WideColumn;
  readonly ends: WideColumn;
  /** The size of the inflated data, which for a delta is the delta itself. */
  readonly sizes: WideColumn;
  /** The size of the object, as the entry declares it. */
  readonly resultSizes: WideColumn;
  /** An offset delta's base. */
  readonly baseEntries: Column;
  /** A ref delta's base. It is also set for an offset delta once that is resolved. */
  readonly baseIds: Column;
  /** A delta has NONE until it is resolved. */
  readonly idOf: Column;
  /** The sum of the sizes of all objects. */
  inflatedBytes = 0;

  private readonly offsets: WideColumn;
  /** An entry's type, which is 0 for an unresolved delta, and its flags. */
  private readonly kinds: Column;
  /** Where each entry's inflated delta starts in `keptDeltas`. It is empty unless the entry is a small delta. */
  private readonly keptStarts: WideColumn;
  /** For each id number, the first entry that was found to have that id. Later ones are dropped. */
  private readonly entriesById: Column;

  constructor(
    readonly hash: HashAlgorithm,
    /** Holds the pack as it was sent. */
    readonly spool: Spool,
    private readonly keptDeltas: Spool,
    readonly memory: ColumnMemory,
  ) {
    this.ids = new IdTable(hash.length, memory);
    this.dataStarts = new WideColumn(memory);
    this.ends = new WideColumn(memory);
    this.sizes = new WideColumn(memory);
    this.resultSizes = new WideColumn(memory);
    this.baseEntries = new Column(memory, NONE);
    this.baseIds = new Column(memory, NONE);
    this.idOf = new Column(memory, NONE);
    this.offsets = new WideColumn(memory);
    this.kinds = new Column(memory);
    this.keptStarts = new WideColumn(memory);
    this.entriesById = new Column(memory, NONE);
  }

  get count(): number {
    return this.offsets.length;
  }

  add({ header, offset, end, baseId, deltaStart }: ScannedEntry): EntryNumber {
    const entry = this.count;
    if (header.kind === OFS_DELTA) {
      const base = findFromEnd(this.offsets, offset - header.distance);
      if (base === NONE)
        throw new DhtError('damaged-pack', `the delta at offset ${offset} has no entry as its base`, {
          offset,
        });
      this.baseEntries.set(entry, base);
    }
    if (baseId) this.baseIds.set(entry, this.ids.intern(baseId));
    if (isWhole(header.kind)) this.kinds.set(entry, IS_WHOLE);
    this.dataStarts.set(entry, offset + header.length);
    this.ends.set(entry, end);
    this.sizes.set(entry, header.size);
    const resultSize = deltaStart ? decodeDeltaHeader(deltaStart).resultSize : header.size;
    this.resultSizes.set(entry, resultSize);
    this.inflatedBytes += resultSize;
    // No more is kept than has been scanned, however much that inflates to.
    const room = Math.min(MAX_KEPT_DELTA_BYTES, end - this.keptDeltas.length);
    if (deltaStart?.length === header.size && header.size <= room) this.keptDeltas.append(deltaStart);
    this.keptStarts.set(entry + 1, this.keptDeltas.length);
    return this.offsets.push(offset);
  }

  keptDelta(entry: EntryNumber): Buffer | undefined {
    const start = this.keptStarts.get(entry);
    const end = this.keptStarts.get(entry + 1);
    return start < end ? this.keptDeltas.subarray(start, end) : undefined;
  }

  /** Gives an entry its id. Returns false if another entry has it already. */
  assignId(entry: EntryNumber, rawId: Buffer, type: ObjectType): boolean {
    const id = this.ids.intern(rawId);
    this.idOf.set(entry, id);
    this.kinds.set(entry, this.kinds.get(entry) | type);
    if (this.entriesById.get(id) !== NONE) return false;
    this.entriesById.set(id, entry);
    return true;
  }

  /** The type of an entry that is whole or resolved. */
  typeOf(entry: EntryNumber): ObjectType {
    return (this.kinds.get(entry) & TYPE_BITS) as ObjectType;
  }

  wasSentWhole(entry: EntryNumber): boolean {
    return (this.kinds.get(entry) & IS_WHOLE) !== 0;
  }

  /** Whether the entry is a resolved delta whose base is in the repository. */
  isThin(entry: EntryNumber): boolean {
    return (this.kinds.get(entry) & IS_THIN) !== 0;
  }

  markThin(entry: EntryNumber): void {
    this.kinds.set(entry, this.kinds.get(entry) | IS_THIN);
  }

  entryOf(id: IdNumber): EntryNumber {
    return this.entriesById.get(id);
  }

  /** The entry that is a resolved delta's base, or NONE if the entry is whole or its base is in the repository. */
  baseOf(entry: EntryNumber): EntryNumber {
    const id = this.baseIds.get(entry);
    return id === NONE || this.isThin(entry) ? NONE : this.entryOf(id);
  }

  rawId(id: IdNumber): Buffer {
    return this.ids.rawId(id);
  }

  deflated(entry: EntryNumber): Iterable<Buffer> {
    return piecesOf(this.spool, this.dataStarts.get(entry), this.ends.get(entry));
  }

  /** Points a delta's entry to its whole object, which the spool holds deflated from `start` to its end. */
  replaceByWhole(entry: EntryNumber, start: number): void {
    this.dataStarts.set(entry, start);
    this.ends.set(entry, this.spool.length);
    this.sizes.set(entry, this.resultSizes.get(entry));
    this.baseIds.set(entry, NONE);
    this.kinds.set(entry, this.kinds.get(entry) & ~IS_THIN);
  }
}

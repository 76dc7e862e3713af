import { piecesOf } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { IdTable } from '../../../shared/git/id-table.ts';
import type { HashAlgorithm } from '../../../shared/git/object-id.ts';
import type { ObjectType } from '../../../shared/git/object.ts';
import { decodeDeltaHeader } from '../../../shared/pack/delta.ts';
import { OFS_DELTA } from '../../../shared/pack/entry.ts';
import type { ScannedEntry } from '../../../shared/pack/scanner.ts';
import { lastAtMost } from '../../odb/ranges.ts';
import { SmallDeltas } from './small-deltas.ts';
import type { Spool } from './spool.ts';

/** An entry's place in the pack as it was sent. */
export type EntryNumber = number;
/** An id's number in `PushedPack.ids`. */
export type IdNumber = number;

export const NONE = -1;

/** What is known of a pack while it is taken in. Each array has one item for each entry. */
export class PushedPack {
  /** Every id that the pack defines, links to or uses as a base. */
  readonly ids: IdTable;
  readonly offsets: number[] = [];
  readonly dataStarts: number[] = [];
  readonly ends: number[] = [];
  /** Of the inflated data, which for a delta is the delta itself. */
  readonly sizes: number[] = [];
  /** Of the object, as the entry declares it. */
  readonly resultSizes: number[] = [];
  /** An offset delta's base. */
  readonly baseEntries: EntryNumber[] = [];
  /** A ref delta's base. Once a delta is resolved, its base whatever its kind. */
  readonly baseIds: IdNumber[] = [];
  /** NONE and 0 until a delta is resolved. */
  readonly idOf: IdNumber[] = [];
  readonly types: (ObjectType | 0)[] = [];
  /** Resolved deltas whose base is in the repository. */
  readonly thin = new Set<EntryNumber>();
  readonly deltas = new SmallDeltas();
  /** By id number, the first entry found to have that id. Later ones are dropped. */
  private readonly definitions: EntryNumber[] = [];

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
        throw new DhtError('damaged-pack', `the delta at offset ${offset} has no entry as its base`);
      }
    }
    this.baseEntries.push(base);
    this.baseIds.push(baseId ? this.ids.intern(baseId) : NONE);
    this.dataStarts.push(offset + header.length);
    this.ends.push(end);
    this.sizes.push(header.size);
    this.resultSizes.push(deltaStart ? decodeDeltaHeader(deltaStart).resultSize : header.size);
    this.deltas.add(deltaStart?.length === header.size ? deltaStart : undefined, end);
    this.idOf.push(NONE);
    this.types.push(0);
    return this.offsets.push(offset) - 1;
  }

  /** Gives an entry its id. Returns false if another entry has it already. */
  name(entry: EntryNumber, rawId: Buffer, type: ObjectType): boolean {
    const id = this.ids.intern(rawId);
    this.idOf[entry] = id;
    this.types[entry] = type;
    while (this.definitions.length <= id) this.definitions.push(NONE);
    if (this.definitions[id] !== NONE) return false;
    this.definitions[id] = entry;
    return true;
  }

  definitionOf(id: IdNumber): EntryNumber {
    return id < this.definitions.length ? this.definitions[id] : NONE;
  }

  /** The entry that a resolved delta rests on, or NONE if it is whole or thin. */
  baseOf(entry: EntryNumber): EntryNumber {
    const id = this.baseIds[entry];
    return id === NONE || this.thin.has(entry) ? NONE : this.definitionOf(id);
  }

  rawId(id: IdNumber): Buffer {
    return this.ids.raw.subarray(id * this.hash.length, (id + 1) * this.hash.length);
  }

  deflated(entry: EntryNumber): Iterable<Buffer> {
    return piecesOf(this.spool, this.dataStarts[entry], this.ends[entry]);
  }

  /** The spool holds the delta's whole object, deflated, from `start` to its end. */
  replaceByWhole(entry: EntryNumber, start: number): void {
    this.dataStarts[entry] = start;
    this.ends[entry] = this.spool.length;
    this.sizes[entry] = this.resultSizes[entry];
    this.baseIds[entry] = NONE;
    this.thin.delete(entry);
  }
}

// Git's pack index, version 2: a fan-out, then the ids, checksums, offsets and large offsets of the entries.
import crc32 from 'crc-32';
import { viewOf } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { OFS_DELTA, PACK_HEADER_BYTES } from './entry.ts';

const INDEX_SIGNATURE = '\xfftOc\0\0\0\x02';
const FAN_OUT_START = INDEX_SIGNATURE.length;
const IDS_START = FAN_OUT_START + 256 * 4;
/** Marks an offset as the number of a large one. */
const IS_LARGE = 2 ** 31;

/** Bytes that belong at a position of the index file. */
export interface IndexPart {
  position: number;
  bytes: Buffer;
}

/** Each entry has three words: its CRC-32, and the low and the high half of its offset. */
const WORDS = 3;
/** Replaces the high half of an offset once the entry has an id. */
const NAMED = 0xffffffff;

const malformed = (problem: string): DhtError =>
  new DhtError('damaged-cached-pack', `the node's index of its cached pack ${problem}`);

/**
 * Makes Git's index of a pack from a peer's word on where its entries start and which ids they have. It inflates
 * nothing, so it ensures only that the index is well-formed. It holds 12 bytes for each object. Call `addEntries` for
 * all of the pack, then `addIds` for all ids, then `finish`. The file is the parts that these return, and then their hash.
 */
export class IndexBuilder {
  private readonly entries: Uint32Array;
  private readonly fanOut = new Uint32Array(256);
  private packBytes = PACK_HEADER_BYTES;
  private started = 0;
  private named = 0;
  private largeOffsets = 0;
  private lastId: Buffer | undefined;

  /** An offset of `largeFrom` or more is written with 64 bits. */
  constructor(
    private readonly objects: number,
    private readonly idLength: number,
    private readonly largeFrom = IS_LARGE,
  ) {
    this.entries = new Uint32Array(objects * WORDS);
  }

  /** Takes the next bytes between the pack's header and its checksum, and where entries start in them, as `ChunkEntries` has it. */
  addEntries(data: Buffer, starts: Buffer): void {
    const { entries, packBytes } = this;
    const count = starts.length / 4;
    if (!Number.isInteger(count) || this.started + count > this.objects)
      throw malformed('has more entries than the pack');
    const view = viewOf(starts);
    const startOf = (entry: number): number =>
      entry < count ? view.getUint32(4 * entry, true) : data.length;
    // A part of a plain array is made in half the time that a part of a Buffer takes.
    const bytes = new Uint8Array(data.buffer, data.byteOffset, data.length);
    let start = startOf(0);
    if (start > 0) {
      if (this.started === 0) throw malformed('leaves out the first entry');
      const continued = (this.started - 1) * WORDS;
      entries[continued] = crc32.buf(bytes.subarray(0, start), entries[continued]);
    }
    for (let entry = 0, word = this.started * WORDS; entry < count; entry++, word += WORDS) {
      const end = startOf(entry + 1);
      if (end <= start || end > data.length) throw malformed('has entries out of order');
      // With wrong ids, deltas that name their bases could form a circle, which git would follow without end.
      if (((bytes[start] >> 4) & 7) > OFS_DELTA) throw malformed('has a delta that is not at an offset');
      entries[word] = crc32.buf(bytes.subarray(start, end));
      entries[word + 1] = packBytes + start;
      entries[word + 2] = (packBytes + start) / 2 ** 32;
      start = end;
    }
    this.started += count;
    this.packBytes += data.length;
  }

  /** Takes the next of the sorted ids, each with its entry's number, as a `PackIndexRequest` is answered. */
  addIds(records: Buffer): IndexPart[] {
    const { entries, fanOut, objects, idLength, named, largeOffsets } = this;
    const count = records.length / (idLength + 4);
    if (this.started < objects) throw malformed('has fewer entries than the pack');
    if (!Number.isInteger(count) || named + count > objects) throw malformed('has more ids than the pack');
    const tables = [idLength, 4, 4, 8].map((width) => Buffer.allocUnsafe(count * width));
    const [ids, crcs, offsets, large] = tables.map(viewOf);
    const view = viewOf(records);
    let largeCount = 0;
    for (let rank = 0, at = 0; rank < count; rank++, at += idLength + 4) {
      for (let byte = 0; byte < idLength; byte += 4)
        ids.setInt32(rank * idLength + byte, view.getInt32(at + byte));
      fanOut[records[at]]++;
      const word = view.getUint32(at + idLength, true) * WORDS;
      if (word >= entries.length || entries[word + 2] === NAMED)
        throw malformed('does not give each entry one id');
      crcs.setUint32(4 * rank, entries[word]);
      if (entries[word + 2] === 0 && entries[word + 1] < this.largeFrom)
        offsets.setUint32(4 * rank, entries[word + 1]);
      else {
        offsets.setUint32(4 * rank, IS_LARGE + largeOffsets + largeCount);
        large.setUint32(8 * largeCount, entries[word + 2]);
        large.setUint32(8 * largeCount++ + 4, entries[word + 1]);
      }
      entries[word + 2] = NAMED;
    }
    this.checkOrder(tables[0]);
    this.named += count;
    this.largeOffsets += largeCount;
    const crcsStart = IDS_START + objects * idLength;
    return [
      { position: IDS_START + named * idLength, bytes: tables[0] },
      { position: crcsStart + 4 * named, bytes: tables[1] },
      { position: crcsStart + 4 * (objects + named), bytes: tables[2] },
      { position: crcsStart + 8 * (objects + largeOffsets), bytes: tables[3].subarray(0, 8 * largeCount) },
    ];
  }

  finish(packChecksum: Buffer): IndexPart[] {
    const { objects, idLength, largeOffsets } = this;
    if (this.named < objects) throw malformed('has fewer ids than the pack');
    const header = Buffer.alloc(IDS_START);
    header.write(INDEX_SIGNATURE, 'latin1');
    for (let first = 0, total = 0; first < 256; first++)
      header.writeUInt32BE((total += this.fanOut[first]), FAN_OUT_START + 4 * first);
    return [
      { position: 0, bytes: header },
      { position: IDS_START + objects * (idLength + 8) + 8 * largeOffsets, bytes: packChecksum },
    ];
  }

  private checkOrder(ids: Buffer): void {
    const { idLength, lastId } = this;
    if (ids.length === 0) return;
    let ascending = !lastId || lastId.compare(ids, 0, idLength) < 0;
    for (let at = idLength; ascending && at < ids.length; at += idLength) {
      let same = 0;
      while (same < idLength - 1 && ids[at - idLength + same] === ids[at + same]) same++;
      ascending = ids[at - idLength + same] < ids[at + same];
    }
    if (!ascending) throw malformed('has ids out of order');
    this.lastId = ids.subarray(-idLength);
  }
}

import { DhtError } from '../errors.ts';
import { BLOB, type ObjectType } from '../git/object.ts';

export const OFS_DELTA = 6;
export const REF_DELTA = 7;
type EntryKind = ObjectType | typeof OFS_DELTA | typeof REF_DELTA;

export const PACK_HEADER_BYTES = 12;
/** No entry header is longer, its base included. */
export const MAX_ENTRY_HEADER_BYTES = 48;

export interface EntryHeader {
  kind: EntryKind;
  /** The size of the inflated data, which for a delta is the delta itself. */
  size: number;
  /** Bytes before the deflated data. A REF_DELTA's header ends with its base's id. */
  length: number;
  /** How far before this entry an OFS_DELTA's base starts. */
  distance: number;
}

export function isWhole(kind: EntryKind): kind is ObjectType {
  return kind < OFS_DELTA;
}

export function encodePackHeader(objects: number): Buffer {
  const header = Buffer.from('PACK\0\0\0\x02\0\0\0\0', 'latin1');
  header.writeUInt32BE(objects, 8);
  return header;
}

/** Returns the number of objects. */
export function decodePackHeader(header: Buffer): number {
  if (header.toString('latin1', 0, 4) !== 'PACK')
    throw new DhtError('damaged-pack', 'the data is not a pack');
  const version = header.readUInt32BE(4);
  if (version !== 2 && version !== 3)
    throw new DhtError('unsupported-format', `pack version ${version} is unknown`);
  return header.readUInt32BE(8);
}

// Sizes and distances pass 2^32, so these use arithmetic and no shifts.

export function decodeEntryHeader(bytes: Uint8Array, start: number, idLength: number): EntryHeader {
  let at = start;
  let byte = bytes[at++];
  const kind = (byte >> 4) & 7;
  let size = byte & 15;
  // Git indexes an entry whose size is padded to ten bytes, and then cannot read it.
  for (let scale = 16; byte & 0x80 && at - start < 9; scale *= 128) {
    byte = bytes[at++];
    size += (byte & 0x7f) * scale;
  }
  let distance = 0;
  if (kind === OFS_DELTA && !(byte & 0x80)) {
    distance = -1;
    do {
      byte = bytes[at++];
      distance = (distance + 1) * 128 + (byte & 0x7f);
    } while (byte & 0x80 && at - start < 20);
  }
  if (kind === REF_DELTA) at += idLength;
  if (at > bytes.length) throw new DhtError('damaged-pack', 'the pack is truncated');
  if (kind === 0 || kind === 5) throw new DhtError('damaged-pack', `an entry has the unknown type ${kind}`);
  if (byte & 0x80 || !Number.isSafeInteger(size + distance)) {
    throw new DhtError('damaged-pack', 'an entry has an impossible size or offset');
  }
  return { kind: kind as EntryKind, size, length: at - start, distance };
}

/**
 * Writes an entry's header at `start`, and returns where it ends. For a delta, `base` is a distance back in the pack or
 * a raw id, and `type` is not used.
 */
export function writeEntryHeader(
  out: Buffer,
  start: number,
  { type, size, base }: { type: ObjectType; size: number; base?: number | Uint8Array },
): number {
  const kind = base === undefined ? type : typeof base === 'number' ? OFS_DELTA : REF_DELTA;
  let at = start;
  out[at++] = (kind << 4) | (size % 16);
  for (let rest = Math.floor(size / 16); rest > 0; rest = Math.floor(rest / 128)) {
    out[at - 1] |= 0x80;
    out[at++] = rest % 128;
  }
  if (base === undefined) return at;
  if (typeof base !== 'number') {
    out.set(base, at);
    return at + base.length;
  }
  // A distance is written with its highest digit first.
  let end = at + 1;
  for (let rest = Math.floor(base / 128); rest > 0; rest = Math.floor((rest - 1) / 128)) end++;
  out[end - 1] = base % 128;
  for (let rest = Math.floor(base / 128), digit = end - 2; rest > 0; rest = Math.floor(rest / 128))
    out[digit--] = 0x80 | (--rest % 128);
  return end;
}

export function encodeWholeHeader(type: ObjectType, size: number): Buffer {
  const header = Buffer.allocUnsafe(MAX_ENTRY_HEADER_BYTES);
  return header.subarray(0, writeEntryHeader(header, 0, { type, size }));
}

/** `base` is a distance back in the pack, or a raw id. */
export function encodeDeltaHeader(size: number, base: number | Uint8Array): Buffer {
  const header = Buffer.allocUnsafe(MAX_ENTRY_HEADER_BYTES);
  return header.subarray(0, writeEntryHeader(header, 0, { type: BLOB, size, base }));
}

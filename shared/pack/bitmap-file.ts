import { DhtError } from '../errors.ts';
import type { HashAlgorithm } from '../git/object.ts';
import { sliceEwah } from './ewah.ts';

const FULL_CLOSURE = 0x1;

interface BitmapEntry {
  /** The commit's rank among the pack's sorted ids. */
  commit: number;
  /** If not 0, the bitmap is `ewah` XOR the bitmap of the entry this many places earlier. */
  xorOffset: number;
  /** Bit `n` stands for the pack's `n`th object by offset. */
  ewah: Buffer;
}

/** Reads the commits' entries of a `.bitmap` file that Git wrote. */
export function readBitmapFile(bytes: Buffer, hash: HashAlgorithm): BitmapEntry[] {
  if (bytes.length < 12 || bytes.toString('latin1', 0, 4) !== 'BITM') {
    throw new DhtError('damaged-pack', 'the data is not a bitmap file');
  }
  if (bytes.readUInt16BE(4) !== 1 || !(bytes.readUInt16BE(6) & FULL_CLOSURE)) {
    throw new DhtError('unsupported-format', 'the bitmap file has an unknown version');
  }
  let at = 12 + hash.length;
  for (let typeBitmaps = 0; typeBitmaps < 4; typeBitmaps++) at += sliceEwah(bytes, at).length;
  const entries: BitmapEntry[] = [];
  while (entries.length < bytes.readUInt32BE(8)) {
    const ewah = sliceEwah(bytes, at + 6);
    const xorOffset = bytes[at + 4];
    if (xorOffset > entries.length)
      throw new DhtError('damaged-pack', 'a bitmap refers to one before the first');
    entries.push({ commit: bytes.readUInt32BE(at), xorOffset, ewah });
    at += 6 + ewah.length;
  }
  return entries;
}

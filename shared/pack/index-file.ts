// Git's pack index, version 2: a fan-out, then the ids, checksums, offsets and large offsets of the entries.
import { DhtError } from '../errors.ts';

export const INDEX_SIGNATURE = '\xfftOc\0\0\0\x02';
export const FAN_OUT_START = INDEX_SIGNATURE.length;
export const IDS_START = FAN_OUT_START + 256 * 4;
/** Marks an offset as the number of a large one. */
export const IS_LARGE = 2 ** 31;

/** Where the pack's entries start, in ascending order. `index` is one that git has just written. */
export function entryOffsets(index: Buffer, idLength: number): Float64Array {
  if (index.toString('latin1', 0, FAN_OUT_START) !== INDEX_SIGNATURE)
    throw new DhtError('unsupported-format', 'the pack index is not of version 2');
  const offsets = new Float64Array(index.readUInt32BE(IDS_START - 4));
  const small = IDS_START + offsets.length * (idLength + 4);
  const large = small + offsets.length * 4;
  for (let entry = 0; entry < offsets.length; entry++) {
    const offset = index.readUInt32BE(small + entry * 4);
    offsets[entry] =
      offset < IS_LARGE ? offset : Number(index.readBigUInt64BE(large + (offset - IS_LARGE) * 8));
  }
  return offsets.sort();
}

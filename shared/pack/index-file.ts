// Git's pack index, version 2: a fan-out, then the ids, checksums, offsets and large offsets of the entries.
import { DhtError } from '../errors.ts';

const SIGNATURE = '\xfftOc\0\0\0\x02';
const IDS_START = SIGNATURE.length + 256 * 4;
const IS_LARGE = 2 ** 31;

/** Where the pack's entries start, in ascending order. `index` is one that git has just written. */
export function entryOffsets(index: Buffer, idLength: number): Float64Array {
  if (index.toString('latin1', 0, SIGNATURE.length) !== SIGNATURE)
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

// EWAH, the run-length encoding in Git's bitmap files. A marker word gives a run of equal 64-bit words
// and the number of literal words after it. Words are big-endian; a Bitset holds each as two halves.
import { Bitset } from '../bitset.ts';
import { viewOf } from '../bytes.ts';
import { DhtError } from '../errors.ts';

function damaged(): DhtError {
  return new DhtError('damaged-pack', 'a compressed bitmap is damaged');
}

/** The encoded bitmap that starts at `at`. */
export function sliceEwah(bytes: Buffer, at: number): Buffer {
  const end = at + 8 > bytes.length ? Infinity : at + 12 + bytes.readUInt32BE(at + 4) * 8;
  if (end > bytes.length) throw damaged();
  return bytes.subarray(at, end);
}

/** Flips each bit of `target` that is set in `ewah`. They must all be below `size`, rounded up to 32. */
export function xorEwah(ewah: Buffer, target: Bitset, size: number): void {
  const view = viewOf(ewah);
  const end = ewah.length - 4;
  const halves = Math.ceil(size / 32);
  let half = 0;
  const flip = (bits: number): void => {
    if (bits !== 0) {
      if (half >= halves) throw damaged();
      target.xorWord(half, bits);
    }
    half++;
  };
  for (let at = 8; at < end;) {
    const high = view.getUint32(at);
    const low = view.getUint32(at + 4);
    const run = (low >>> 1) + (high & 1) * 2 ** 31;
    const literalsEnd = at + 8 + (high >>> 1) * 8;
    if (literalsEnd > end) throw damaged();
    if (low & 1) for (let i = 0; i < run * 2; i++) flip(-1);
    else half += run * 2;
    for (at += 8; at < literalsEnd; at += 8) {
      flip(view.getInt32(at + 4));
      flip(view.getInt32(at));
    }
  }
}

/** Encodes `bits` XOR `base`, whose members are all below `size`. */
export function encodeEwah(bits: Bitset, size: number, base = new Bitset()): Buffer {
  const count = Math.ceil(size / 64);
  const half = (at: number): number => bits.word(at) ^ base.word(at);
  const isFilled = (word: number, fill: number): boolean =>
    half(word * 2) === fill && half(word * 2 + 1) === fill;
  const out = Buffer.alloc(12 + (count + 1) * 8);
  let at = 8;
  let marker: number;
  let word = 0;
  do {
    marker = at;
    at += 8;
    const fill = isFilled(word, -1) ? -1 : 0;
    const runStart = word;
    while (word < count && isFilled(word, fill)) word++;
    out.writeUInt32BE((word - runStart) * 2 + (fill & 1), marker + 4);
    const literalStart = word;
    for (; word < count && !isFilled(word, 0) && !isFilled(word, -1); word++) {
      at = out.writeInt32BE(half(word * 2), out.writeInt32BE(half(word * 2 + 1), at));
    }
    out.writeUInt32BE((word - literalStart) * 2, marker);
  } while (word < count);
  out.writeUInt32BE(count * 64, 0);
  out.writeUInt32BE((at - 8) / 8, 4);
  return Buffer.from(out.subarray(0, out.writeUInt32BE((marker - 8) / 8, at)));
}

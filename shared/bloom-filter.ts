import { DhtError } from './errors.ts';

const MAX_HASHES = 32;
const MAX_BITS = 2 ** 31;

/**
 * A Bloom filter of object ids. An id is already a hash, so probe `i` is bit `(a + i * (b | 1)) mod size`,
 * where `a` and `b` are its bytes 4 to 7 and 8 to 11, read big-endian. The size is a power of two, and
 * bit 0 is the lowest of byte 0.
 */
export class BloomFilter {
  private readonly mask: number;

  constructor(
    readonly bits: Uint8Array,
    readonly hashes: number,
  ) {
    const size = bits.length * 8;
    if (size === 0 || size > MAX_BITS || (bits.length & (bits.length - 1)) !== 0 || hashes > MAX_HASHES) {
      const message = `a Bloom filter of ${bits.length} bytes and ${hashes} hashes is invalid`;
      throw new DhtError('malformed-answer', message);
    }
    this.mask = size - 1;
  }

  /** An empty filter with at least `bitsPerId` bits for each of `count` ids. */
  static sized(count: number, bitsPerId: number): BloomFilter {
    const size = Math.min(MAX_BITS, 2 ** Math.ceil(Math.log2(Math.max(256, count * bitsPerId))));
    return new BloomFilter(new Uint8Array(size / 8), Math.round(bitsPerId * Math.LN2));
  }

  /** Adds the raw id that starts at `at`. */
  add(raw: Uint8Array, at = 0): void {
    const step = word(raw, at + 8) | 1;
    for (let i = 0, probe = word(raw, at + 4); i < this.hashes; i++, probe = (probe + step) | 0) {
      this.bits[(probe & this.mask) >>> 3] |= 1 << (probe & 7);
    }
  }

  /** Returns true for every id that was added, and for a few others. */
  mayHave(raw: Uint8Array, at = 0): boolean {
    const step = word(raw, at + 8) | 1;
    for (let i = 0, probe = word(raw, at + 4); i < this.hashes; i++, probe = (probe + step) | 0) {
      if ((this.bits[(probe & this.mask) >>> 3] & (1 << (probe & 7))) === 0) return false;
    }
    return true;
  }
}

function word(raw: Uint8Array, at: number): number {
  return (raw[at] << 24) | (raw[at + 1] << 16) | (raw[at + 2] << 8) | raw[at + 3];
}

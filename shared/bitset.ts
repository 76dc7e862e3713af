/** A block holds `2 ** BLOCK_SHIFT` words of 32 bits. */
const BLOCK_SHIFT = 7;
const BLOCK_WORDS = 1 << BLOCK_SHIFT;
const IN_BLOCK = BLOCK_WORDS - 1;
const NO_BLOCKS = new Int32Array(0);
const ONLY_ZEROS = new Int32Array(BLOCK_WORDS);

/**
 * A set of non-negative integers below 2^32, one bit each. Only the blocks that have had a member take memory and
 * time, so a few objects of a large repository cost as little as a few of a small one.
 */
export class Bitset {
  /** Where each block starts in `words`. All blocks that were never written share the zeros at its start. */
  private starts = NO_BLOCKS;
  private words = ONLY_ZEROS;
  private used = BLOCK_WORDS;

  /** Rebuilds a Bitset that came from another thread, which passes on its data but not its methods. */
  static revive(cloned: Bitset): Bitset {
    return Object.assign(new Bitset(), cloned);
  }

  /** The memory that it takes. */
  get bytes(): number {
    return this.starts.byteLength + this.words.byteLength;
  }

  /** The members from `32 * at` on, with the first in the lowest bit. */
  word(at: number): number {
    const block = at >>> BLOCK_SHIFT;
    return block < this.starts.length ? this.words[this.starts[block] + (at & IN_BLOCK)] : 0;
  }

  /** Flips the given bits of a word. */
  xorWord(at: number, bits: number): void {
    const place = this.placeOf(at);
    this.words[place] ^= bits;
  }

  has(bit: number): boolean {
    return (this.word(bit >>> 5) & (1 << bit)) !== 0;
  }

  /** Returns whether the bit is new. */
  add(bit: number): boolean {
    const place = this.placeOf(bit >>> 5);
    const word = this.words[place];
    this.words[place] = word | (1 << bit);
    return (word & (1 << bit)) === 0;
  }

  delete(bit: number): void {
    if (this.has(bit)) this.xorWord(bit >>> 5, 1 << bit);
  }

  /** Adds `start` and all that follows it, up to but not including `end`. */
  addRange(start: number, end: number): void {
    let bit = start;
    for (; bit < end && bit & 31; bit++) this.add(bit);
    for (; bit + 32 <= end; bit += 32) this.xorWord(bit >>> 5, ~this.word(bit >>> 5));
    for (; bit < end; bit++) this.add(bit);
  }

  addAll({ starts, words: added }: Bitset): void {
    for (let block = starts.length - 1; block >= 0; block--) {
      const from = starts[block];
      if (from === 0) continue;
      const to = this.placeOf(block << BLOCK_SHIFT);
      const { words } = this;
      for (let at = 0; at < BLOCK_WORDS; at++) words[to + at] |= added[from + at];
    }
  }

  deleteAll({ starts, words: deleted }: Bitset): void {
    const { words } = this;
    for (let block = Math.min(starts.length, this.starts.length) - 1; block >= 0; block--) {
      const from = starts[block];
      const to = this.starts[block];
      if (from === 0 || to === 0) continue;
      for (let at = 0; at < BLOCK_WORDS; at++) words[to + at] &= ~deleted[from + at];
    }
  }

  /** The first member that is at least `from`, or -1. */
  next(from: number): number {
    const { starts, words } = this;
    let at = (from >>> 5) & IN_BLOCK;
    let mask = -1 << from;
    for (let block = from >>> (5 + BLOCK_SHIFT); block < starts.length; block++, at = 0, mask = -1) {
      const start = starts[block];
      for (; start > 0 && at < BLOCK_WORDS; at++, mask = -1) {
        const word = words[start + at] & mask;
        if (word !== 0) return (block * BLOCK_WORDS + at) * 32 + 31 - Math.clz32(word & -word);
      }
    }
    return -1;
  }

  /** The first integer that is at least `from` and not a member. */
  nextAbsent(from: number): number {
    let bit = from;
    while (this.has(bit)) bit += (bit & 31) === 0 && this.word(bit >>> 5) === -1 ? 32 : 1;
    return bit;
  }

  count(): number {
    const { words, used } = this;
    let total = 0;
    for (let at = BLOCK_WORDS; at < used; at++) {
      let word = words[at];
      word -= (word >>> 1) & 0x55555555;
      word = (word & 0x33333333) + ((word >>> 2) & 0x33333333);
      total += Math.imul((word + (word >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
    }
    return total;
  }

  *[Symbol.iterator](): Generator<number> {
    for (let bit = this.next(0); bit >= 0; bit = this.next(bit + 1)) yield bit;
  }

  /** Where a word that is to be written is in `words`, which this may replace. */
  private placeOf(at: number): number {
    const block = at >>> BLOCK_SHIFT;
    if (block >= this.starts.length) this.starts = grown(this.starts, Math.max(16, (block + 1) * 1.25));
    if (this.starts[block] === 0) {
      if (this.used === this.words.length)
        this.words = grown(this.words, Math.max(8 * BLOCK_WORDS, 2 * this.used));
      this.starts[block] = this.used;
      this.used += BLOCK_WORDS;
    }
    return this.starts[block] + (at & IN_BLOCK);
  }
}

function grown(array: Int32Array, length: number): Int32Array<ArrayBuffer> {
  const larger = new Int32Array(Math.ceil(length));
  larger.set(array);
  return larger;
}

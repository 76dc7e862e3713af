/** A set of small non-negative integers, one bit each. It grows as needed. */
export class Bitset {
  words: Int32Array;

  constructor(capacity = 0) {
    this.words = new Int32Array(Math.ceil(capacity / 32));
  }

  /** Rebuilds a Bitset that came from another thread, which passes on its data but not its methods. */
  static revive({ words }: Pick<Bitset, 'words'>): Bitset {
    return Object.assign(new Bitset(), { words });
  }

  has(bit: number): boolean {
    const at = bit >>> 5;
    return at < this.words.length && (this.words[at] & (1 << bit)) !== 0;
  }

  /** Returns whether the bit is new. */
  add(bit: number): boolean {
    const at = bit >>> 5;
    if (at >= this.words.length) this.reserve(Math.max(at + 1, this.words.length * 2));
    const word = this.words[at];
    this.words[at] = word | (1 << bit);
    return (word & (1 << bit)) === 0;
  }

  delete(bit: number): void {
    if (this.has(bit)) this.words[bit >>> 5] &= ~(1 << bit);
  }

  /** Adds `start` and all that follows it, up to but not including `end`. */
  addRange(start: number, end: number): void {
    this.reserve(Math.ceil(end / 32));
    let bit = start;
    for (; bit < end && bit & 31; bit++) this.add(bit);
    for (; bit + 32 <= end; bit += 32) this.words[bit >>> 5] = -1;
    for (; bit < end; bit++) this.add(bit);
  }

  addAll({ words }: Bitset): void {
    this.reserve(words.length);
    for (let at = 0; at < words.length; at++) this.words[at] |= words[at];
  }

  deleteAll({ words }: Bitset): void {
    for (let at = Math.min(words.length, this.words.length) - 1; at >= 0; at--) this.words[at] &= ~words[at];
  }

  /** The first member that is at least `from`, or -1. */
  next(from: number): number {
    const { words } = this;
    for (let at = from >>> 5, mask = -1 << from; at < words.length; at++, mask = -1) {
      const word = words[at] & mask;
      if (word !== 0) return at * 32 + 31 - Math.clz32(word & -word);
    }
    return -1;
  }

  /** The first integer that is at least `from` and not a member. */
  nextAbsent(from: number): number {
    let bit = from;
    while (this.has(bit)) bit += (bit & 31) === 0 && this.words[bit >>> 5] === -1 ? 32 : 1;
    return bit;
  }

  count(): number {
    let total = 0;
    for (let at = 0; at < this.words.length; at++) {
      let word = this.words[at];
      word -= (word >>> 1) & 0x55555555;
      word = (word & 0x33333333) + ((word >>> 2) & 0x33333333);
      total += Math.imul((word + (word >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
    }
    return total;
  }

  *[Symbol.iterator](): Generator<number> {
    for (let bit = this.next(0); bit >= 0; bit = this.next(bit + 1)) yield bit;
  }

  private reserve(length: number): void {
    if (length <= this.words.length) return;
    const words = new Int32Array(length);
    words.set(this.words);
    this.words = words;
  }
}

import { noise } from './noise.ts';

/** Choices that depend only on the seed. */
export class Random {
  private pool = Buffer.alloc(0);
  private used = 0;
  private draws = 0;

  constructor(private readonly seed: number | string) {}

  bytes(size: number) {
    return noise(`${this.seed}/${this.draws++}`, size);
  }

  /** An integer from 0 up to but not including `bound`. */
  below(bound: number) {
    if (this.used === this.pool.length) [this.pool, this.used] = [this.bytes(6 * 256), 0];
    this.used += 6;
    return this.pool.readUIntBE(this.used - 6, 6) % bound;
  }

  chance(probability: number) {
    return this.below(1_000_000) < probability * 1_000_000;
  }

  pick<T>(items: readonly T[]) {
    return items[this.below(items.length)];
  }

  /** Up to `count` distinct items. */
  sample<T>(items: readonly T[], count: number) {
    const left = [...items];
    return Array.from(
      { length: Math.min(count, left.length) },
      () => left.splice(this.below(left.length), 1)[0],
    );
  }

  /** `bytes` as a stream of pieces of 1 to `most` bytes. */
  async *slices(bytes: Buffer, most: number) {
    for (let at = 0; at < bytes.length;) {
      const start = at;
      at += 1 + this.below(most);
      yield bytes.subarray(start, at);
    }
  }
}

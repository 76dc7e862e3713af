import { randomInt } from 'node:crypto';
import type { ObjectId } from './object.ts';

/** Numbers raw object ids from 0 in the order they are first seen, with no object or string per id. */
export class IdTable {
  size = 0;
  /** Id `n` is at `n * idLength`. Replaced when the table grows. */
  raw: Buffer;
  private slots = new Int32Array(64).fill(-1);
  private shift = 26;
  /** The hash is seeded because a tree may name any ids, so a sender could choose ones that collide. */
  private readonly seed = randomInt(2 ** 31) | 1;

  constructor(readonly idLength: number) {
    this.raw = Buffer.alloc(32 * idLength);
  }

  /** The number of the id that starts at `at`, or -1. */
  find(bytes: Uint8Array, at = 0): number {
    return this.slots[this.slotOf(bytes, at)];
  }

  /** The number of the id that starts at `at`, which is added if it is new. */
  intern(bytes: Uint8Array, at = 0): number {
    const slot = this.slotOf(bytes, at);
    if (this.slots[slot] >= 0) return this.slots[slot];
    const { idLength, raw } = this;
    const number = this.size++;
    for (let i = 0; i < idLength; i++) raw[number * idLength + i] = bytes[at + i];
    this.slots[slot] = number;
    if (this.size * 2 >= this.slots.length) this.grow();
    return number;
  }

  id(number: number): ObjectId {
    return this.raw.toString('hex', number * this.idLength, (number + 1) * this.idLength);
  }

  private slotOf(bytes: Uint8Array, at: number): number {
    const { idLength, raw, slots, seed } = this;
    let hash = seed;
    for (let i = at; i < at + idLength; i += 4) {
      hash = Math.imul(
        hash ^ (bytes[i] | (bytes[i + 1] << 8) | (bytes[i + 2] << 16) | (bytes[i + 3] << 24)),
        seed,
      );
      hash ^= hash >>> 15;
    }
    for (let slot = hash >>> this.shift; ; slot = (slot + 1) & (slots.length - 1)) {
      if (slots[slot] < 0) return slot;
      const start = slots[slot] * idLength;
      let same = 0;
      while (same < idLength && raw[start + same] === bytes[at + same]) same++;
      if (same === idLength) return slot;
    }
  }

  private grow(): void {
    this.raw = Buffer.concat([this.raw], this.raw.length * 2);
    this.slots = new Int32Array(this.slots.length * 2).fill(-1);
    this.shift--;
    for (let number = 0; number < this.size; number++) {
      this.slots[this.slotOf(this.raw, number * this.idLength)] = number;
    }
  }
}

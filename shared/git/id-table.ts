import { randomInt } from 'node:crypto';
import { Column, ColumnMemory } from '../column.ts';
import type { ObjectId } from './object.ts';

const MIN_BITS = 6;
const MAX_LOAD = 0.75;

/** Numbers raw object ids from 0 in the order they are first seen, with no object or string per id. */
export class IdTable {
  size = 0;
  /** The ids in order, as big-endian words. */
  private readonly ids: Column;
  /**
   * A hash table of `2 ** bits` slots. The low `bits` of a used slot are its id's number plus one. The others are from
   * the id's hash, so that a probe rarely reads an id other than the one that it seeks.
   */
  private readonly slots: Column;
  private bits = MIN_BITS;
  /** The id that is being sought, and its hash. */
  private readonly sought: Int32Array;
  private hash = 0;
  /** The hash is seeded because a tree may name any ids, so a sender could choose ones that collide. */
  private readonly seed = randomInt(2 ** 31) | 1;

  constructor(
    readonly idLength: number,
    memory = new ColumnMemory(),
  ) {
    this.ids = new Column(memory);
    this.slots = new Column(memory);
    this.sought = new Int32Array(idLength / 4);
  }

  /** Makes room for `count` ids, which saves growing step by step. */
  reserve(count: number): void {
    const { slots, sought } = this;
    const old = this.bits;
    while (count > MAX_LOAD * 2 ** this.bits) this.bits++;
    if (this.bits === old) return;
    for (let slot = 0; slot < 2 ** old; slot++) slots.set(slot, 0);
    for (let number = 0; number < this.size; number++) {
      for (let at = 0; at < sought.length; at++) sought[at] = this.word(number, at);
      this.fill(this.probe(), number);
    }
  }

  /** The number of the id that starts at `at`, or -1. */
  find(bytes: Uint8Array, at = 0): number {
    return this.numberIn(this.slotOf(bytes, at));
  }

  /** The number of the id that starts at `at`, which is added if it is new. */
  intern(bytes: Uint8Array, at = 0): number {
    const slot = this.slotOf(bytes, at);
    const known = this.numberIn(slot);
    if (known >= 0) return known;
    const { sought } = this;
    for (let word = 0; word < sought.length; word++) this.ids.push(sought[word]);
    this.fill(slot, this.size++);
    if (this.size > MAX_LOAD * (1 << this.bits)) this.reserve(this.size);
    return this.size - 1;
  }

  /** Four bytes of an id, big-endian and signed. */
  word(number: number, at: number): number {
    return this.ids.get(number * this.sought.length + at);
  }

  rawId(number: number): Buffer {
    const raw = Buffer.allocUnsafe(this.idLength);
    for (let at = 0; at < this.sought.length; at++) raw.writeInt32BE(this.word(number, at), 4 * at);
    return raw;
  }

  id(number: number): ObjectId {
    return this.rawId(number).toString('hex');
  }

  private numberIn(slot: number): number {
    return (this.slots.get(slot) & ((1 << this.bits) - 1)) - 1;
  }

  private fill(slot: number, number: number): void {
    this.slots.set(slot, (this.hash << this.bits) | (number + 1));
  }

  private slotOf(bytes: Uint8Array, start: number): number {
    const { sought } = this;
    for (let word = 0, at = start; word < sought.length; word++, at += 4)
      sought[word] = (bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3];
    return this.probe();
  }

  /** The slot that holds the sought id, or else the free one where it belongs. */
  private probe(): number {
    const { sought, slots, seed, bits } = this;
    let hash = seed;
    for (let word = 0; word < sought.length; word++) {
      hash = Math.imul(hash ^ sought[word], seed);
      hash ^= hash >>> 15;
    }
    this.hash = hash;
    const mask = (1 << bits) - 1;
    for (let slot = hash >>> (32 - bits); ; slot = (slot + 1) & mask) {
      const value = slots.get(slot);
      if (value === 0) return slot;
      if ((value & ~mask) !== hash << bits) continue;
      let same = 0;
      while (same < sought.length && this.word((value & mask) - 1, same) === sought[same]) same++;
      if (same === sought.length) return slot;
    }
  }
}

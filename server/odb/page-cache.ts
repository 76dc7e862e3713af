import { constants } from 'node:buffer';
import { setImmediate } from 'node:timers/promises';
import pLimit from 'p-limit';
import { TimeSlice } from '../../shared/async/time-slice.ts';

export const PAGE_WORDS = 1024;
export const PAGE_BYTES = PAGE_WORDS * 4;
/** A page can be in any of this many slots, which are its set. The slots of one way are adjacent in memory. */
const WAYS = 16;
const MAX_LENT_WAYS = 13;
/** A slot's details are adjacent, because a read needs them all: its stamp, its mark of use, and its file's key. */
const DETAIL_WORDS = 4;
const [USED, FILE_HIGH, FILE_LOW] = [1, 2, 3];
/** A slot's page, details, address and checksum, and a share of its set's hand. */
const SLOT_BYTES = PAGE_BYTES + 4 * DETAIL_WORDS + 4 + 4 + 1;
/** No typed array is larger. In Node 20 that is 4 GiB. */
const MAX_BYTES = constants.MAX_LENGTH;
const COUNTERS = ['hits', 'misses', 'pageReads'] as const;
const EPOCHS = ['localFiles', 'contents'] as const;
const HEADER_BYTES = 64;
/** A longer copy is left to the runtime, whose call costs as much as a loop of this length. */
const SHORT_COPY = 48;

/** Identifies a stored file by the start of its hash. Its pages have consecutive addresses, none of which is 0. */
export interface FileKey {
  high: number;
  low: number;
  address: number;
}

export function fileKey(name: string): FileKey {
  const [high, low, address] = [0, 8, 16].map((at) => Number.parseInt(name.slice(at, at + 8), 16));
  return { high: high | 0, low: low | 0, address: 1 + (address >>> 3) };
}

/**
 * The pages of stored files, in a fixed block of memory that all threads of a node share. Each thread has its own
 * instance over that block. The clock algorithm chooses which page of a set is replaced.
 *
 * No thread ever waits for another. A writer makes a slot's stamp odd, changes the slot, and makes the stamp even
 * again. A reader copies from the slot, and counts the read as a miss if the stamp was odd or has changed meanwhile.
 */
export class PageCache {
  readonly capacity: number;
  private readonly sets: number;
  private readonly bytes: Uint8Array;
  private readonly words: Int32Array;
  private readonly addresses: Int32Array;
  private readonly details: Int32Array;
  private readonly checksums: Int32Array;
  private readonly hands: Uint8Array;
  private readonly counters: Float64Array;
  private readonly epochs: Int32Array;
  private readonly lending = pLimit(1);
  /** The stamp that `find` has last seen. */
  private stamp = 0;

  /** The system gives the block its memory only as it is used. */
  static create(bytes: number): PageCache {
    const sets = Math.max(1, Math.floor(Math.min(bytes, MAX_BYTES) / (WAYS * SLOT_BYTES)));
    return new PageCache(new SharedArrayBuffer(sets * WAYS * SLOT_BYTES + HEADER_BYTES));
  }

  constructor(readonly memory: SharedArrayBuffer) {
    const slots = (memory.byteLength - HEADER_BYTES) / SLOT_BYTES;
    let end = 0;
    const next = (bytes: number): number => (end += bytes) - bytes;
    this.sets = slots / WAYS;
    this.capacity = slots * PAGE_BYTES;
    this.bytes = new Uint8Array(memory, 0, this.capacity);
    this.words = new Int32Array(memory, next(this.capacity), slots * PAGE_WORDS);
    this.counters = new Float64Array(memory, next(HEADER_BYTES / 2), COUNTERS.length);
    this.epochs = new Int32Array(memory, next(HEADER_BYTES / 2), EPOCHS.length);
    this.addresses = new Int32Array(memory, next(4 * slots), slots);
    this.details = new Int32Array(memory, next(4 * DETAIL_WORDS * slots), DETAIL_WORDS * slots);
    this.checksums = new Int32Array(memory, next(4 * slots), slots);
    this.hands = new Uint8Array(memory, next(this.sets), this.sets);
  }

  get usedBytes(): number {
    let pages = 0;
    for (let slot = 0; slot < this.addresses.length; slot++) if (this.addresses[slot] !== 0) pages++;
    return pages * PAGE_BYTES;
  }

  /** The most that `lend` can give. */
  get lendableBytes(): number {
    return MAX_LENT_WAYS * this.sets * PAGE_BYTES;
  }

  /** The counters are for reports. Two threads that count at the same moment may lose a count. */
  counter(name: (typeof COUNTERS)[number]): number {
    return this.counters[COUNTERS.indexOf(name)];
  }

  count(name: (typeof COUNTERS)[number]): void {
    this.counters[COUNTERS.indexOf(name)]++;
  }

  /**
   * An epoch tells all threads that what they remember may be out of date. `localFiles` advances when a file on this
   * machine's disk may have gone, and `contents` when cached data was damaged.
   */
  epoch(name: (typeof EPOCHS)[number]): number {
    return Atomics.load(this.epochs, EPOCHS.indexOf(name));
  }

  advance(name: (typeof EPOCHS)[number]): void {
    Atomics.add(this.epochs, EPOCHS.indexOf(name), 1);
  }

  /** Whether all pages of a file's first `length` bytes are here. */
  has(key: FileKey, length: number): boolean {
    for (let page = 0; page * PAGE_BYTES < length; page++) if (this.find(key, page) < 0) return false;
    return true;
  }

  /** Copies `count` words of a file from word `start` on to `target` at `at`. Returns false if a page is absent. */
  readWords(key: FileKey, start: number, count: number, target: Int32Array, at = 0): boolean {
    return this.read(this.words, PAGE_WORDS, key, start, count, target, at);
  }

  /** Fills `target` with a file's bytes from `start` on. Returns false if a page is absent. */
  readBytes(key: FileKey, start: number, target: Uint8Array): boolean {
    return this.read(this.bytes, PAGE_BYTES, key, start, target.length, target, 0);
  }

  /** Stores `bytes` as a file's pages from `firstPage` on. A page for which no slot is free just now is left out. */
  write(key: FileKey, firstPage: number, bytes: Uint8Array): void {
    for (let at = 0, page = firstPage; at < bytes.length; at += PAGE_BYTES, page++) {
      const slot = this.find(key, page) < 0 ? this.lockVictim((key.address + page) % this.sets) : -1;
      if (slot < 0) continue;
      this.bytes.set(bytes.subarray(at, at + PAGE_BYTES), this.frameOf(slot) * PAGE_BYTES);
      this.details[slot * DETAIL_WORDS + FILE_HIGH] = key.high;
      this.details[slot * DETAIL_WORDS + FILE_LOW] = key.low;
      this.addresses[slot] = key.address + page;
      this.checksums[slot] = this.checksumOf(slot);
      this.details[slot * DETAIL_WORDS + USED] = 1;
      this.unlock(slot);
    }
  }

  /** Drops the pages that have changed in memory, and returns their number. */
  async dropDamaged(): Promise<number> {
    const slice = new TimeSlice();
    let damaged = 0;
    for (let slot = 0; slot < this.addresses.length; slot++) {
      if (this.addresses[slot] === 0 || !this.lock(slot)) continue;
      if (this.addresses[slot] !== 0 && this.checksums[slot] !== this.checksumOf(slot)) {
        this.addresses[slot] = 0;
        damaged++;
      }
      this.unlock(slot);
      if (slice.due) await slice.yield();
    }
    return damaged;
  }

  /**
   * Shrinks the cache while `work` runs, and gives it the memory: `bytes`, or as much as can be spared. One job
   * borrows at a time, and only the main thread may call this.
   */
  lend<T>(bytes: number, signal: AbortSignal, work: (memory: Uint8Array) => Promise<T>): Promise<T> {
    const wayBytes = this.sets * PAGE_BYTES;
    const firstWay = WAYS - Math.min(MAX_LENT_WAYS, Math.ceil(bytes / wayBytes));
    return this.lending(async () => {
      signal.throwIfAborted();
      const slots = Uint32Array.from(this.addresses.keys()).filter((slot) => slot % WAYS >= firstWay);
      for (const slot of slots) {
        while (!this.lock(slot)) await setImmediate();
        this.addresses[slot] = 0;
      }
      try {
        return await work(this.bytes.subarray(firstWay * wayBytes));
      } finally {
        for (const slot of slots) this.unlock(slot);
      }
    });
  }

  private read(
    source: Int32Array | Uint8Array,
    pageLength: number,
    key: FileKey,
    start: number,
    count: number,
    target: Int32Array | Uint8Array,
    at: number,
  ): boolean {
    for (let done = 0; done < count;) {
      const page = ((start + done) / pageLength) | 0;
      const slot = this.find(key, page);
      if (slot < 0) return false;
      const inPage = start + done - page * pageLength;
      const length = Math.min(count - done, pageLength - inPage);
      const from = this.frameOf(slot) * pageLength + inPage;
      if (length > SHORT_COPY) target.set(source.subarray(from, from + length), at + done);
      else for (let i = 0; i < length; i++) target[at + done + i] = source[from + i];
      // Unlike a load, this also keeps the processor from moving the copy past the check.
      if (Atomics.compareExchange(this.details, slot * DETAIL_WORDS, this.stamp, this.stamp) !== this.stamp)
        return false;
      done += length;
    }
    return true;
  }

  /** The slot that holds a page, or -1. */
  private find({ high, low, address: first }: FileKey, page: number): number {
    const { addresses, details } = this;
    const address = first + page;
    for (let slot = (address % this.sets) * WAYS, end = slot + WAYS; slot < end; slot++) {
      if (addresses[slot] !== address) continue;
      const at = slot * DETAIL_WORDS;
      this.stamp = Atomics.load(details, at);
      const isSame =
        addresses[slot] === address && details[at + FILE_HIGH] === high && details[at + FILE_LOW] === low;
      if (this.stamp & 1 || !isSame) continue;
      details[at + USED] = 1;
      return slot;
    }
    return -1;
  }

  /** Locks an empty slot of the set, or else the next that was not used since the hand last passed it. */
  private lockVictim(set: number): number {
    const first = set * WAYS;
    for (let slot = first; slot < first + WAYS; slot++)
      if (this.addresses[slot] === 0 && this.lock(slot)) return slot;
    for (let step = 0; step < 2 * WAYS; step++) {
      const slot = first + (this.hands[set]++ % WAYS);
      if (this.details[slot * DETAIL_WORDS + USED] !== 0) this.details[slot * DETAIL_WORDS + USED] = 0;
      else if (this.lock(slot)) return slot;
    }
    return -1;
  }

  private lock(slot: number): boolean {
    const stamp = this.details[slot * DETAIL_WORDS];
    return (
      (stamp & 1) === 0 &&
      Atomics.compareExchange(this.details, slot * DETAIL_WORDS, stamp, stamp + 1) === stamp
    );
  }

  private unlock(slot: number): void {
    Atomics.add(this.details, slot * DETAIL_WORDS, 1);
  }

  private frameOf(slot: number): number {
    return (slot % WAYS) * this.sets + ((slot / WAYS) | 0);
  }

  private checksumOf(slot: number): number {
    const { words } = this;
    let sum = 0;
    for (let at = this.frameOf(slot) * PAGE_WORDS, end = at + PAGE_WORDS; at < end; at += 4)
      sum = (sum + words[at] + words[at + 1] + words[at + 2] + words[at + 3]) | 0;
    return sum;
  }
}

import { commonLength, viewOf } from '../bytes.ts';
import { MIN_DELTA_BYTES } from './delta.ts';

/** The base is indexed in blocks of this size, so shorter matches are not found. */
const BLOCK = 16;
const MULTIPLIER = 0x9e3779b1;
const MAX_CANDIDATES = 8;
const MAX_COPY = 0x10000;
const MAX_INSERT = 0x7f;

/** A delta that turns `base` into `target`, or undefined if it would be longer than `maxLength` or too short for Git. */
export function encodeDelta(base: Buffer, target: Buffer, maxLength: number): Buffer | undefined {
  const blocks = new BlockIndex(base);
  const out = new Instructions(base.length, target.length, maxLength);
  let pending = 0;
  let at = 0;
  const view = viewOf(target);
  while (at + BLOCK <= target.length && out.length + at - pending <= maxLength + BLOCK) {
    let { from, length } = blocks.longestMatch(view, at);
    if (length < BLOCK) {
      at++;
      continue;
    }
    for (; at > pending && from > 0 && base[from - 1] === target[at - 1]; at--, from--) length++;
    out.insert(target, pending, at);
    out.copy(from, length);
    pending = at += length;
  }
  out.insert(target, pending, target.length);
  return out.length >= MIN_DELTA_BYTES && out.length <= maxLength
    ? out.bytes.subarray(0, out.length)
    : undefined;
}

function blockHash(data: DataView, at: number): number {
  let hash = 0;
  for (let i = at; i < at + BLOCK; i += 4)
    hash = Math.imul(hash ^ (hash >>> 15) ^ data.getInt32(i, true), MULTIPLIER);
  return hash;
}

/** Chains of the base's blocks by hash, earliest first. Entries are block numbers plus one. */
class BlockIndex {
  private readonly base: DataView;
  /** For each block the next of its chain, and then for each bucket its first. */
  private readonly links: Uint32Array;
  private readonly count: number;
  private readonly shift: number;
  private readonly match = { from: 0, length: 0 };

  constructor(bytes: Buffer) {
    const base = (this.base = viewOf(bytes));
    const count = (this.count = Math.floor(bytes.length / BLOCK));
    const shift = (this.shift = Math.clz32(count | 1));
    const links = (this.links = new Uint32Array(count + 2 ** (32 - shift)));
    for (let block = count - 1; block >= 0; block--) {
      const bucket = count + (blockHash(base, block * BLOCK) >>> shift);
      links[block] = links[bucket];
      links[bucket] = block + 1;
    }
  }

  longestMatch(target: DataView, at: number): { from: number; length: number } {
    const { base, links, match } = this;
    match.length = 0;
    let entry = links[this.count + (blockHash(target, at) >>> this.shift)];
    for (let tries = 0; entry > 0 && tries < MAX_CANDIDATES; tries++, entry = links[entry - 1]) {
      const from = (entry - 1) * BLOCK;
      const length = commonLength(base, from, target, at);
      if (length > match.length) {
        match.from = from;
        match.length = length;
      }
    }
    return match;
  }
}

/** Writes a delta's instructions. Bytes past the capacity are dropped, but still counted in `length`. */
class Instructions {
  readonly bytes: Buffer;
  length = 0;

  constructor(baseSize: number, targetSize: number, capacity: number) {
    this.bytes = Buffer.allocUnsafe(Math.max(0, capacity));
    for (let size of [baseSize, targetSize]) {
      for (; size >= 0x80; size = Math.floor(size / 128)) this.bytes[this.length++] = 0x80 | (size % 128);
      this.bytes[this.length++] = size;
    }
  }

  insert(source: Buffer, start: number, end: number): void {
    for (let at = start; at < end; at += MAX_INSERT) {
      const count = Math.min(MAX_INSERT, end - at);
      this.bytes[this.length++] = count;
      if (this.length < this.bytes.length) source.copy(this.bytes, this.length, at, at + count);
      this.length += count;
    }
  }

  copy(from: number, length: number): void {
    for (let done = 0; done < length; done += MAX_COPY) {
      const offset = from + done;
      // A count of 65,536 is written as 0, that is with no bytes at all.
      const count = Math.min(MAX_COPY, length - done) & 0xffff;
      const opcodeAt = this.length++;
      let opcode = 0x80;
      for (let field = 0; field < 6; field++) {
        const byte = (field < 4 ? offset >>> (field * 8) : count >>> ((field - 4) * 8)) & 0xff;
        if (byte === 0) continue;
        opcode |= 1 << field;
        this.bytes[this.length++] = byte;
      }
      this.bytes[opcodeAt] = opcode;
    }
  }
}

import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ByteSource } from '../../../shared/bytes.ts';
import { diskError } from '../../backend/local-disk.ts';

/** Most entries are small and are read beside their neighbours, so a file is read in blocks. */
const BLOCK_BYTES = 32 * 1024;
const KEPT_BLOCKS = 32;

/** Holds a pushed pack, or a large object, until the pack is checked and stored. */
export interface Spool extends ByteSource {
  /** The caller may then reuse `bytes`. */
  append(bytes: Buffer): void;
  close(): void;
}

export const memorySpool = (): Spool => new GrowingBuffer();

/** Its calls block, so it is only for worker threads. The file is unlinked at once, so a crash leaves nothing behind. */
export function fileSpool(directory: string): Spool {
  function onDisk<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw diskError(error, directory);
    }
  }
  const path = join(directory, `${randomUUID()}.pack`);
  const file = onDisk(() => openSync(path, 'ax+', 0o600));
  unlinkSync(path);
  function read(start: number, end: number): Buffer {
    const bytes = Buffer.allocUnsafe(end - start);
    for (let filled = 0; filled < bytes.length;) {
      const count = readSync(file, bytes, filled, bytes.length - filled, start + filled);
      if (count === 0) throw new Error('the spool file is shorter than what was written to it');
      filled += count;
    }
    return bytes;
  }
  const blocks: { start: number; bytes: Buffer }[] = [];
  let length = 0;
  return {
    get length() {
      return length;
    },
    append(bytes) {
      onDisk(() => writeFileSync(file, bytes));
      length += bytes.length;
    },
    subarray(start, end) {
      const first = start - (start % BLOCK_BYTES);
      if (end > first + BLOCK_BYTES || first + BLOCK_BYTES > length) return read(start, end);
      const slot = (first / BLOCK_BYTES) % KEPT_BLOCKS;
      if (blocks[slot]?.start !== first)
        blocks[slot] = { start: first, bytes: read(first, first + BLOCK_BYTES) };
      return blocks[slot].bytes.subarray(start - first, end - first);
    },
    close: () => closeSync(file),
  };
}

/** A buffer to append to. Its capacity doubles as needed up to `maxReserved`, and beyond that grows only to fit. */
export class GrowingBuffer {
  /** Setting it to 0 empties the buffer and keeps its capacity. */
  length = 0;
  private buffer = Buffer.alloc(0);

  constructor(private readonly maxReserved = Infinity) {}

  append(bytes: Buffer): void {
    const end = this.length + bytes.length;
    if (end > this.buffer.length) {
      const grown = Buffer.allocUnsafe(Math.max(end, Math.min(this.maxReserved, 2 * end)));
      this.buffer.copy(grown, 0, 0, this.length);
      this.buffer = grown;
    }
    this.buffer.set(bytes, this.length);
    this.length = end;
  }

  subarray(start: number, end: number): Buffer {
    return this.buffer.subarray(start, Math.min(end, this.length));
  }

  close(): void {
    this.buffer = Buffer.alloc(0);
    this.length = 0;
  }
}

import { randomUUID } from 'node:crypto';
import { close, closeSync, openSync, readSync, unlinkSync, writeFile, writeSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { ByteSource, Pieces } from '../../shared/bytes.ts';
import { ColumnMemory, type SpillFile } from '../../shared/column.ts';
import { diskError } from '../backend/local-disk.ts';

/** Most entries are small and are read beside their neighbours, so a file is read in blocks. */
const BLOCK_BYTES = 16 * 1024;
const KEPT_BLOCKS = 61;

/** Holds a pushed pack, or a large object, until the pack is checked and stored. */
export interface Spool extends ByteSource {
  /** The caller may then reuse `bytes`. */
  append(bytes: Buffer): void;
  close(): void;
}

export const memorySpool = (): Spool => new GrowingBuffer();

function onDisk<T>(directory: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw diskError(error, directory);
  }
}

/** Opens a new file for reading and writing. It is unlinked at once, so a crash leaves nothing behind. */
function openScratchFile(directory: string): number {
  const path = join(directory, `${randomUUID()}.pack`);
  const file = onDisk(directory, () => openSync(path, 'wx+', 0o600));
  unlinkSync(path);
  return file;
}

function readFully(file: number, bytes: Uint8Array, offset: number): void {
  for (let filled = 0; filled < bytes.length;) {
    const count = readSync(file, bytes, filled, bytes.length - filled, offset + filled);
    if (count === 0) throw new Error('a scratch file is shorter than what was written to it');
    filled += count;
  }
}

function writeFully(file: number, bytes: Uint8Array, offset: number, directory: string): void {
  for (let done = 0; done < bytes.length;)
    done += onDisk(directory, () => writeSync(file, bytes, done, bytes.length - done, offset + done));
}

/** An open file, which any thread of the process can read by its descriptor. */
export interface ScratchFile {
  descriptor: number;
  length: number;
}

/** Writes `input` to a scratch file without blocking, and lends the file to `work`. */
export async function withScratchFile<T>(
  directory: string,
  input: Pieces,
  work: (file: ScratchFile) => Promise<T>,
): Promise<T> {
  const descriptor = openScratchFile(directory);
  try {
    let length = 0;
    for await (const piece of input) {
      await promisify(writeFile)(descriptor, piece).catch((error: unknown) => {
        throw diskError(error, directory);
      });
      length += piece.length;
    }
    return await work({ descriptor, length });
  } finally {
    // Freeing a large file's blocks takes long enough to delay other requests.
    await promisify(close)(descriptor);
  }
}

/** Its calls block, so it is only for worker threads. It continues `borrowed`, or else opens a file when it needs one. */
export function fileSpool(directory: string, borrowed?: ScratchFile): Spool {
  let file = borrowed?.descriptor;
  let written = borrowed?.length ?? 0;
  const unwritten = new GrowingBuffer(2 * BLOCK_BYTES);
  const blocks: { start: number; bytes: Buffer }[] = [];

  function write(bytes: Buffer): void {
    writeFully((file ??= openScratchFile(directory)), bytes, written, directory);
    written += bytes.length;
  }
  function flush(): void {
    if (unwritten.length > 0) write(unwritten.subarray(0, unwritten.length));
    unwritten.length = 0;
  }
  function read(start: number, end: number): Buffer {
    const bytes = Buffer.allocUnsafe(end - start);
    readFully(file!, bytes, start);
    return bytes;
  }

  return {
    get length() {
      return written + unwritten.length;
    },
    append(bytes) {
      if (unwritten.length + bytes.length > 2 * BLOCK_BYTES) flush();
      if (bytes.length > 2 * BLOCK_BYTES) write(bytes);
      else unwritten.append(bytes);
    },
    subarray(start, end) {
      if (start >= written) return Buffer.from(unwritten.subarray(start - written, end - written));
      if (end > written) flush();
      const first = start - (start % BLOCK_BYTES);
      if (end > first + BLOCK_BYTES || first + BLOCK_BYTES > written) return read(start, end);
      const slot = (first / BLOCK_BYTES) % KEPT_BLOCKS;
      if (blocks[slot]?.start !== first)
        blocks[slot] = { start: first, bytes: read(first, first + BLOCK_BYTES) };
      return blocks[slot].bytes.subarray(start - first, end - first);
    },
    close() {
      if (file !== undefined && !borrowed) closeSync(file);
    },
  };
}

/** Memory for columns whose other pages go to a scratch file. Its calls block, so it is only for worker threads. */
export function spillingMemory(
  directory: string,
  room: Uint8Array | number,
): { memory: ColumnMemory; close(): void } {
  let file: number | undefined;
  const spill: SpillFile = {
    write: (page, offset) => writeFully((file ??= openScratchFile(directory)), page, offset, directory),
    read: (page, offset) => readFully(file!, page, offset),
  };
  return {
    memory: new ColumnMemory({ room, spill }),
    close() {
      if (file !== undefined) closeSync(file);
    },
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

import { decodeRecord, stored } from '../backend/records.ts';
import type { FileKey } from './page-cache.ts';

export const CHUNK_BYTES = 1024 * 1024;

export interface ChunkRef {
  name: string;
  /** How many entries start in it, and the length of its data. */
  entries: number;
  bytes: number;
  key: FileKey;
}

/**
 * Where a chunk's data starts in its cached form. Before it are two words for each entry: its offset in the data, and
 * how many entries earlier its delta base is, or 0 if it has none in this pack. Then comes the length of the data.
 */
export function dataStart(entries: number): number {
  return 8 * (entries + 1);
}

/** About a mebibyte of a pack, with its local index. Entries are numbered from 0 within it. */
export class Chunk {
  readonly data: Buffer;

  /** Decodes a stored chunk into its cached form, which needs no more decoding. */
  static decode(bytes: Buffer): Chunk {
    const { data, lengths, baseDistances, prefetch, baseChunks } = decodeRecord(
      stored.Chunk,
      bytes,
      'a chunk',
    );
    const cached = Buffer.allocUnsafeSlow(dataStart(lengths.length) + data.length);
    const table = new Int32Array(cached.buffer, 0, dataStart(lengths.length) / 4).fill(0);
    for (let entry = 0; entry < lengths.length; entry++) {
      table[2 * entry + 1] = baseDistances[entry];
      table[2 * entry + 2] = table[2 * entry] + lengths[entry];
    }
    cached.set(data, table.byteLength);
    return new Chunk(cached, lengths.length, [...prefetch, ...baseChunks.toReversed()]);
  }

  constructor(
    readonly cached: Buffer,
    private readonly entries: number,
    /** Chunks worth reading ahead: the hinted ones, then those with delta bases, nearest first. */
    readonly related: readonly number[] = [],
  ) {
    this.data = cached.subarray(dataStart(entries));
  }

  /** Where each entry starts in `data`, as little-endian words. */
  starts(): Buffer {
    const starts = Buffer.allocUnsafe(4 * this.entries);
    for (let entry = 0; entry < this.entries; entry++)
      starts.writeUInt32LE(this.cached.readUInt32LE(8 * entry), 4 * entry);
    return starts;
  }
}

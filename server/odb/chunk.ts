import { asBuffer } from '../../shared/bytes.ts';
import { decodeRecord, stored } from '../backend/records.ts';
import { runningTotals } from './ranges.ts';

export const CHUNK_BYTES = 1024 * 1024;

/** About a mebibyte of a pack, with its local index. Entries are numbered from 0 within it. */
export class Chunk {
  readonly data: Buffer;
  /** If its only entry is larger than a chunk, these chunks hold the rest. */
  readonly fragments: readonly number[];
  /** Chunks worth reading ahead: the hinted ones, then those with delta bases, nearest first. */
  readonly related: readonly number[];
  private readonly offsets: Uint32Array;
  private readonly baseDistances: Uint32Array;

  constructor(bytes: Buffer) {
    const record = decodeRecord(stored.Chunk, bytes, 'a chunk');
    this.data = asBuffer(record.data);
    this.fragments = record.fragments;
    this.related = [...record.prefetch, ...record.baseChunks.toReversed()];
    this.offsets = runningTotals(record.lengths);
    this.baseDistances = Uint32Array.from(record.baseDistances);
  }

  entry(number: number): Buffer {
    return this.data.subarray(this.offsets[number], this.offsets[number + 1]);
  }

  /** How many entries before this entry its delta base is, or 0 if it has no base in this pack. */
  baseDistance(number: number): number {
    return this.baseDistances[number];
  }
}

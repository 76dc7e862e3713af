import { createHash, randomBytes, type Hash } from 'node:crypto';
import type { HashAlgorithm } from '../../../shared/git/object-id.ts';
import { encodePackHeader, PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';
import { namedFile, type NamedFile } from '../../odb/stored-files.ts';
import { CHUNK_BYTES } from '../../odb/chunk.ts';
import { lastAtMost } from '../../odb/ranges.ts';
import { FORMAT, stored } from '../../backend/records.ts';
import { GrowingBuffer } from './growing-buffer.ts';

const CONCURRENT_PUTS = 8;

/** A pack entry whose deflated data need not be in memory. */
export interface OutgoingEntry {
  header: Buffer;
  dataLength: number;
  read(start: number, end: number): Buffer;
  /** The ordinal of its base, if that is in this pack. */
  base: number | undefined;
}

/** Gathers pack entries into chunks, and stores each when it is full. */
export class ChunkWriter {
  readonly chunks: stored.ChunkRef.$Properties[] = [];
  /** Where the next entry starts in the pack as a file. */
  offset = PACK_HEADER_BYTES;

  private readonly checksum: Hash;
  private readonly salt = randomBytes(8);
  private readonly puts: Promise<void>[] = [];
  /** The first ordinal of each chunk, the open one included. */
  private readonly starts = [0];
  private ordinal = 0;
  /** The open chunk's data. */
  private readonly open = new GrowingBuffer(CHUNK_BYTES);
  private lengths: number[] = [];
  private baseDistances: number[] = [];
  private baseChunks = new Set<number>();

  constructor(
    hash: HashAlgorithm,
    objects: number,
    private readonly put: (blob: NamedFile) => Promise<void>,
  ) {
    this.checksum = createHash(hash.name).update(encodePackHeader(objects));
  }

  async add(entry: OutgoingEntry): Promise<void> {
    const { header, dataLength, base } = entry;
    const length = header.length + dataLength;
    if (this.open.length + length > CHUNK_BYTES) await this.cut({ prefetch: [this.chunks.length + 1] });

    const first = Math.min(dataLength, CHUNK_BYTES - header.length);
    this.open.append(header);
    this.open.append(entry.read(0, first));
    this.lengths.push(header.length + first);
    this.baseDistances.push(base === undefined ? 0 : this.ordinal - base);
    if (base !== undefined && base < this.starts[this.chunks.length]) {
      this.baseChunks.add(lastAtMost(this.starts, base));
    }
    this.ordinal++;
    this.offset += length;
    if (first === dataLength) return;

    const count = Math.ceil((dataLength - first) / CHUNK_BYTES);
    await this.cut({ fragments: Array.from({ length: count }, (_, i) => this.chunks.length + 1 + i) });
    for (let at = first; at < dataLength; at += CHUNK_BYTES) {
      this.open.append(entry.read(at, Math.min(dataLength, at + CHUNK_BYTES)));
      await this.cut();
    }
  }

  /** Ends the open chunk, unless it is empty. */
  async cut(meta: { prefetch?: number[]; fragments?: number[] } = {}): Promise<void> {
    if (this.open.length === 0) return;
    const { salt, lengths, baseDistances } = this;
    const data = this.open.subarray(0, this.open.length);
    const baseChunks = [...this.baseChunks].sort((a, b) => a - b);
    const record = { format: FORMAT, salt, data, lengths, baseDistances, baseChunks, ...meta };
    const blob = namedFile('chunk', stored.Chunk.encode(record).finish());
    this.checksum.update(data);
    this.chunks.push({ name: blob.name, entries: lengths.length, bytes: data.length });
    this.starts.push(this.ordinal);
    this.lengths = [];
    this.baseDistances = [];
    this.baseChunks = new Set();
    this.open.length = 0;

    const put = this.put(blob);
    // It is awaited later, and must not count as unhandled until then.
    put.catch(() => {});
    if (this.puts.push(put) >= CONCURRENT_PUTS) await this.puts.shift();
  }

  /** Resolves to the pack's trailer once every chunk is stored. */
  async finish(): Promise<Buffer> {
    await this.cut();
    await Promise.all(this.puts);
    return this.checksum.digest();
  }
}

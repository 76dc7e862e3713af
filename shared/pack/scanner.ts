import { createHash } from 'node:crypto';
import type { TimeSlice } from '../async/time-slice.ts';
import { ByteReader, type Pieces } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { BLOB, objectHasher, type HashAlgorithm } from '../git/object.ts';
import { MAX_DELTA_HEADER_BYTES } from './delta.ts';
import {
  decodeEntryHeader,
  decodePackHeader,
  isWhole,
  MAX_ENTRY_HEADER_BYTES,
  PACK_HEADER_BYTES,
  REF_DELTA,
  type EntryHeader,
} from './entry.ts';
import { inflatePieces, inflatePrefix, likelyDeflatedBytes } from './inflate.ts';

/** Larger entries are inflated piece by piece. */
const WHOLE_ENTRY_BYTES = 8 * 1024 * 1024;
const BATCH_BYTES = 1024 * 1024;

export interface ScannedEntry {
  header: EntryHeader;
  offset: number;
  end: number;
  /** The raw id of a whole object. */
  id?: Buffer;
  /** The content of a whole object other than a blob, unless it is large. */
  data?: Buffer;
  /** The raw id of a REF_DELTA's base. */
  baseId?: Buffer;
  /** The start of a delta, which holds its header. */
  deltaStart?: Buffer;
}

/** Called in this order: `begin`, then `header` and `entry` for each entry. Any of them may throw. */
export interface PackListener {
  begin(objects: number): void;
  /** Called before anything is allocated for the entry. */
  header(header: EntryHeader): void;
  entry(entry: ScannedEntry): void;
  /** The pack's bytes before its checksum, in order and in batches. */
  bytes?(bytes: Buffer): void;
}

/** Reads a pack as a stream: finds its entries, names the whole objects and verifies the checksum. */
export class PackScanner {
  private readonly input: ByteReader;
  private readonly checksum;
  private offset = 0;
  private batch: Buffer[] = [];
  private flushed = 0;

  constructor(
    source: Pieces,
    private readonly hash: HashAlgorithm,
    private readonly listener: PackListener,
    private readonly slice: TimeSlice,
  ) {
    this.input = new ByteReader(source);
    this.checksum = createHash(hash.name);
  }

  async run(): Promise<void> {
    const { input, hash } = this;
    await this.require(PACK_HEADER_BYTES);
    const objects = decodePackHeader(this.consume(PACK_HEADER_BYTES));
    this.listener.begin(objects);
    for (let i = 0; i < objects; i++) {
      this.listener.entry(await this.readEntry());
      if (this.slice.due) await this.slice.yield();
    }
    this.flush();
    await this.require(hash.length);
    if (!input.take(hash.length).equals(this.checksum.digest())) {
      throw new DhtError('damaged-pack', "the pack's checksum does not match its content");
    }
    if (await input.fill(1)) throw new DhtError('damaged-pack', 'the pack has data after its checksum');
  }

  private async readEntry(): Promise<ScannedEntry> {
    const { input, hash, offset } = this;
    if (input.buffered.length < MAX_ENTRY_HEADER_BYTES) await input.fill(MAX_ENTRY_HEADER_BYTES);
    const header = decodeEntryHeader(input.buffered, 0, hash.length);
    const { kind, size } = header;
    this.listener.header(header);
    const headerBytes = this.consume(header.length);
    const baseId = kind === REF_DELTA ? headerBytes.subarray(-hash.length) : undefined;
    const hasher = isWhole(kind) ? objectHasher(hash, kind, size) : undefined;
    const keep = isWhole(kind) && kind !== BLOB && size <= WHOLE_ENTRY_BYTES;

    let inflated;
    if (size <= WHOLE_ENTRY_BYTES) {
      const likely = likelyDeflatedBytes(size);
      if (input.buffered.length < likely) await input.fill(likely * 2);
      inflated = inflatePrefix(input.buffered, size);
    }
    if (inflated) {
      this.consume(inflated.consumed);
      const id = hasher?.update(inflated.data).digest();
      const deltaStart = hasher ? undefined : inflated.data;
      return {
        header,
        offset,
        end: this.offset,
        id,
        data: keep ? inflated.data : undefined,
        baseId,
        deltaStart,
      };
    }

    const pieces: Buffer[] = [];
    let deltaStart = hasher ? undefined : Buffer.alloc(0);
    for await (const piece of inflatePieces(input, size, (bytes) => this.record(bytes))) {
      hasher?.update(piece);
      if (deltaStart && deltaStart.length < MAX_DELTA_HEADER_BYTES)
        deltaStart = Buffer.concat([deltaStart, piece]);
      if (keep) pieces.push(Buffer.from(piece));
      if (this.slice.due) await this.slice.yield();
    }
    const data = keep ? Buffer.concat(pieces) : undefined;
    return { header, offset, end: this.offset, id: hasher?.digest(), data, baseId, deltaStart };
  }

  private async require(length: number): Promise<void> {
    if (!(await this.input.fill(length))) throw new DhtError('damaged-pack', 'the pack is truncated');
  }

  private consume(length: number): Buffer {
    const bytes = this.input.take(length);
    this.record(bytes);
    return bytes;
  }

  private record(bytes: Buffer): void {
    this.batch.push(bytes);
    this.offset += bytes.length;
    if (this.offset - this.flushed >= BATCH_BYTES) this.flush();
  }

  private flush(): void {
    const bytes = Buffer.concat(this.batch);
    this.batch = [];
    this.flushed = this.offset;
    this.checksum.update(bytes);
    this.listener.bytes?.(bytes);
  }
}

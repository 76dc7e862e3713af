import { constants, inflateSync, type Zlib } from 'node:zlib';
import type { ByteString } from '../bytes.ts';
import { damaged, FieldReader } from './fields.ts';
import { BLOCK_HEADER_BYTES, LOG_BLOCK, type Layout } from './layout.ts';
import { MAX_KEY_BYTES, type RecordCodec } from './record-codec.ts';

/** A block's claimed length is not trusted with a larger allocation than this. */
const MAX_INFLATE_STEP = 64 * 1024;

/** A cursor over the records of one block. */
export class BlockReader<T> {
  /** The key of the record last read or stepped over. */
  key: ByteString = '';
  /** Where the following block starts. */
  readonly nextBlock: number;

  /** The records and the restart table. */
  private readonly body: Buffer;
  /** How far into the block the body starts. Restart offsets include this. */
  private readonly bodyOffset: number;
  private readonly restartCount: number;
  private readonly fields: FieldReader;

  /** `table` must end where the block's section does. */
  constructor(
    table: Buffer,
    readonly position: number,
    private readonly layout: Layout,
    private readonly codec: RecordCodec<T>,
  ) {
    this.bodyOffset = (position === 0 ? layout.headerBytes : 0) + BLOCK_HEADER_BYTES;
    const bodyStart = position + this.bodyOffset;
    if (bodyStart > table.length) throw damaged('a block is cut short');
    const length = table.readUIntBE(bodyStart - 3, 3);
    const bodyLength = length - this.bodyOffset;
    if (bodyLength < 2) throw damaged('a block is too short');

    if (table[bodyStart - BLOCK_HEADER_BYTES] === LOG_BLOCK) {
      const { buffer, engine } = inflate(table.subarray(bodyStart), bodyLength);
      this.body = buffer;
      this.nextBlock = bodyStart + engine.bytesWritten;
    } else {
      this.body = table.subarray(bodyStart, position + length);
      // Even in an aligned table, Git does not pad the block before the logs or the footer.
      const padded = length < layout.alignment && table[position + length] === 0;
      this.nextBlock = position + (padded ? layout.alignment : length);
    }
    if (this.body.length !== bodyLength) throw damaged('a block is shorter than it claims');

    this.restartCount = this.body.readUInt16BE(bodyLength - 2);
    const recordsEnd = bodyLength - 2 - 3 * this.restartCount;
    if (this.restartCount === 0 || recordsEnd <= 0 || this.restartOffset(recordsEnd, 0) !== 0) {
      throw damaged('a block has a malformed restart table');
    }
    this.fields = new FieldReader(this.body, 0, recordsEnd);
  }

  /** Moves to the first record whose key is at least `target`, and returns it. */
  seek(target: ByteString): T | undefined {
    let low = 0;
    let high = target === '' ? 0 : this.restartCount - 1;
    while (low < high) {
      const middle = (low + high + 1) >>> 1;
      this.restartAt(middle);
      this.readKey();
      if (this.key <= target) low = middle;
      else high = middle - 1;
    }
    this.restartAt(low);
    while (this.fields.position < this.fields.end) {
      const valueType = this.readKey();
      if (this.key >= target) return this.codec.read(this.key, valueType, this.fields, this.layout);
      this.codec.skip(valueType, this.fields, this.layout);
    }
    return undefined;
  }

  next(): T | undefined {
    if (this.fields.position === this.fields.end) return undefined;
    const valueType = this.readKey();
    return this.codec.read(this.key, valueType, this.fields, this.layout);
  }

  private restartOffset(recordsEnd: number, restart: number): number {
    return this.body.readUIntBE(recordsEnd + 3 * restart, 3) - this.bodyOffset;
  }

  private restartAt(restart: number): void {
    const offset = this.restartOffset(this.fields.end, restart);
    if (offset < 0 || offset >= this.fields.end) throw damaged('a restart point lies outside its block');
    this.fields.position = offset;
    this.key = '';
  }

  /** Advances `key`, and returns the type of the value that follows. */
  private readKey(): number {
    const shared = this.fields.varint();
    const lengthAndType = this.fields.varint();
    const suffixLength = Math.floor(lengthAndType / 8);
    if (shared > this.key.length || shared + suffixLength > MAX_KEY_BYTES) {
      throw damaged('a key has an impossible length');
    }
    const key = this.key.slice(0, shared) + this.fields.raw(suffixLength);
    if (key <= this.key) throw damaged('keys are out of order');
    this.key = key;
    return lengthAndType % 8;
  }
}

interface Inflated {
  buffer: Buffer;
  /** Its `bytesWritten` is the length of the deflated stream. */
  engine: Zlib;
}

function inflate(input: Buffer, length: number): Inflated {
  const chunkSize = Math.min(length + constants.Z_MIN_CHUNK, MAX_INFLATE_STEP);
  try {
    // Node's types do not know that `info` changes the result.
    return inflateSync(input, { info: true, chunkSize, maxOutputLength: length }) as unknown as Inflated;
  } catch (error) {
    throw damaged('a log block does not inflate', error);
  }
}

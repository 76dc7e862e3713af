import { deflateSync } from 'node:zlib';
import type { ByteString } from '../bytes.ts';
import { unwritable, type FieldWriter } from './fields.ts';
import { BLOCK_HEADER_BYTES, INDEX_BLOCK, LOG_BLOCK, MAX_BLOCK_BYTES, type Header } from './layout.ts';
import type { IndexRecord, RecordCodec } from './record-codec.ts';

const RESTART_INTERVAL = 16;
const MAX_RESTARTS = 0xffff;

/** Git reads a deflated block into a buffer of 4 KiB, so one that deflating enlarges must still fit. */
const DEFLATE_MARGIN = 16;

/** A table that is being written. */
export interface TableOutput {
  fields: FieldWriter;
  header: Header;
  headerBytes: number;
  blockSize: number;
}

/** Appends one block to a table. */
export class BlockWriter<T> {
  private readonly position: number;
  private readonly bodyStart: number;
  private readonly limit: number;
  private readonly restarts: number[] = [];
  private count = 0;
  private lastKey: ByteString = '';

  constructor(
    private readonly table: TableOutput,
    private readonly type: number,
    private readonly codec: RecordCodec<T>,
  ) {
    const { fields, headerBytes, blockSize } = table;
    this.position = fields.length === headerBytes ? 0 : fields.length;
    this.limit = this.position + blockSize - (type === LOG_BLOCK ? DEFLATE_MARGIN : 0);
    fields.uint(type, 1);
    fields.uint(0, 3);
    this.bodyStart = fields.length;
  }

  /**
   * Returns false if the block is full. A block takes one record of any size, and an index block two,
   * so that each level of an index is smaller than the one below.
   */
  add(key: ByteString, record: T): boolean {
    const { fields, header } = this.table;
    const start = fields.length;
    const restart = this.count % RESTART_INTERVAL === 0 && this.restarts.length < MAX_RESTARTS;
    const shared = restart ? 0 : commonPrefixLength(this.lastKey, key);
    fields.varint(shared);
    fields.varint((key.length - shared) * 8 + this.codec.valueType(record));
    fields.raw(key, shared);
    this.codec.write(record, fields, header);

    const end = fields.length + 3 * (this.restarts.length + Number(restart)) + 2;
    if (end > this.limit && this.count >= (this.type === INDEX_BLOCK ? 2 : 1)) {
      fields.truncate(start);
      return false;
    }
    if (end - this.position > MAX_BLOCK_BYTES) throw unwritable('a record is larger than the largest block');
    if (restart) this.restarts.push(start - this.position);
    this.count++;
    this.lastKey = key;
    return true;
  }

  /** Ends the block, and returns its entry for the index. */
  finish(): IndexRecord {
    const { fields } = this.table;
    for (const offset of this.restarts) fields.uint(offset, 3);
    fields.uint(this.restarts.length, 2);
    fields.view(this.bodyStart - BLOCK_HEADER_BYTES).writeUIntBE(fields.length - this.position, 1, 3);
    if (this.type === LOG_BLOCK) {
      const deflated = deflateSync(fields.view(this.bodyStart));
      fields.truncate(this.bodyStart);
      fields.append(deflated);
    }
    return { lastKey: this.lastKey, position: this.position };
  }
}

function commonPrefixLength(a: ByteString, b: ByteString): number {
  const limit = Math.min(a.length, b.length);
  let length = 0;
  while (length < limit && a.charCodeAt(length) === b.charCodeAt(length)) length++;
  return length;
}

import { deflateSync } from 'node:zlib';
import { shown, type ByteString } from '../bytes.ts';
import { FieldWriter, unwritable } from './fields.ts';
import {
  BLOCK_HEADER_BYTES,
  encodeFooter,
  encodeHeader,
  INDEX_BLOCK,
  LOG_BLOCK,
  MAX_BLOCK_BYTES,
  REF_BLOCK,
  type Header,
  type Section,
} from './layout.ts';
import { indexCodec, logCodec, refCodec, type IndexRecord, type RecordCodec } from './record-codec.ts';
import type { LogRecord, RefRecord } from './records.ts';

const DEFAULT_BLOCK_SIZE = 4096;
const RESTART_INTERVAL = 16;
const MAX_RESTARTS = 0xffff;

export interface TableContents extends Header {
  /** By name. */
  refs: Iterable<RefRecord>;
  /** By name, then newest first. */
  logs: Iterable<LogRecord>;
  /** The size at which a block is full. */
  blockSize?: number;
}

/**
 * Encodes a table that Git can read. Tables are read from memory, so blocks are not padded, and
 * nothing looks up refs by id, so there are no object blocks.
 */
export function writeReftable(table: TableContents): Buffer {
  const { minUpdateIndex: min, maxUpdateIndex: max, blockSize = DEFAULT_BLOCK_SIZE } = table;
  if (!Number.isSafeInteger(min) || !Number.isSafeInteger(max) || min < 0 || min > max) {
    throw unwritable(`${min}..${max} is not a range of update indexes`);
  }
  if (!Number.isInteger(blockSize) || blockSize < 1 || blockSize > MAX_BLOCK_BYTES) {
    throw unwritable(`the block size must be between 1 and ${MAX_BLOCK_BYTES}`);
  }
  const header = encodeHeader(table);
  const fields = new FieldWriter();
  fields.append(header);
  const output = { fields, header: table, headerBytes: header.length, blockSize };
  const refs = writeSection(output, REF_BLOCK, refCodec, table.refs);
  const logs = writeSection(output, LOG_BLOCK, logCodec, table.logs);
  fields.append(encodeFooter(header, refs, logs));
  return fields.toBuffer();
}

/** Writes the records, then levels of index until one block covers them all. */
function writeSection<T>(
  output: TableOutput,
  type: number,
  codec: RecordCodec<T>,
  records: Iterable<T>,
): Section | undefined {
  let level = writeBlocks(output, type, codec, records);
  const start = level[0]?.position;
  if (start === undefined) return undefined;
  let index = 0;
  while (level.length > 1) {
    index = output.fields.length;
    level = writeBlocks(output, INDEX_BLOCK, indexCodec, level);
  }
  return { type, start, index, end: output.fields.length };
}

function writeBlocks<T>(
  output: TableOutput,
  type: number,
  codec: RecordCodec<T>,
  records: Iterable<T>,
): IndexRecord[] {
  const written: IndexRecord[] = [];
  let block: BlockWriter<T> | undefined;
  let lastKey: string | undefined;
  for (const record of records) {
    const key = codec.key(record);
    if (lastKey !== undefined && key <= lastKey) {
      throw unwritable(`a record of ${shown(key.split('\0', 1).join())} is repeated or out of order`);
    }
    lastKey = key;
    if (block?.add(key, record)) continue;
    if (block) written.push(block.finish());
    block = new BlockWriter(output, type, codec);
    block.add(key, record);
  }
  if (block) written.push(block.finish());
  return written;
}

/** Git reads a deflated block into a buffer of 4 KiB, so one that deflating enlarges must still fit. */
const DEFLATE_MARGIN = 16;

/** A table that is being written. */
interface TableOutput {
  fields: FieldWriter;
  header: Header;
  headerBytes: number;
  blockSize: number;
}

/** Appends one block to a table. */
class BlockWriter<T> {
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

import { shown } from '../bytes.ts';
import { BlockWriter, type TableOutput } from './block-writer.ts';
import { FieldWriter, unwritable } from './fields.ts';
import {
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

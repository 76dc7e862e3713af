import type { ByteString } from '../bytes.ts';
import type { HashAlgorithm } from '../git/object.ts';
import type { RefName } from '../git/ref-name.ts';
import { BlockReader } from './block-reader.ts';
import { damaged } from './fields.ts';
import { INDEX_BLOCK, readLayout, type Layout, type Section } from './layout.ts';
import { indexCodec, logCodec, logKey, refCodec, type RecordCodec } from './record-codec.ts';
import type { LogRecord, RefRecord } from './records.ts';

/**
 * One table in Git's reftable format. Blocks are decoded as they are reached, so any method may
 * throw CORRUPT. The format has no checksum over ref blocks: a changed id or name can go unnoticed.
 */
export class Reftable {
  readonly hash: HashAlgorithm;
  readonly minUpdateIndex: number;
  readonly maxUpdateIndex: number;
  /** In bytes. */
  readonly size: number;

  private readonly refSection: SectionReader<RefRecord> | undefined;
  private readonly logSection: SectionReader<LogRecord> | undefined;

  constructor(bytes: Buffer) {
    const layout = readLayout(bytes);
    this.hash = layout.hash;
    this.minUpdateIndex = layout.minUpdateIndex;
    this.maxUpdateIndex = layout.maxUpdateIndex;
    this.size = bytes.length;
    this.refSection = layout.refs && new SectionReader(bytes, layout, layout.refs, refCodec);
    this.logSection = layout.logs && new SectionReader(bytes, layout, layout.logs, logCodec);
  }

  /** Refs and tombstones by name, from the first name that is at least `from`. */
  *refs(from: RefName = ''): Generator<RefRecord> {
    if (this.refSection) yield* this.refSection.records(from);
  }

  /** Log records up to update index `atMost`, by name and then newest first: of one ref, or of all. */
  *logs(name?: RefName, atMost = Infinity): Generator<LogRecord> {
    if (!this.logSection || atMost < 0) return;
    const from = name === undefined ? '' : logKey(name, Math.min(atMost, this.maxUpdateIndex));
    for (const record of this.logSection.records(from)) {
      if (name !== undefined && record.name !== name) return;
      if (record.updateIndex <= atMost) yield record;
    }
  }
}

/** Reads the refs or the logs of a table, through their index if they have one. */
class SectionReader<T> {
  private readonly bytes: Buffer;

  constructor(
    table: Buffer,
    private readonly layout: Layout,
    private readonly section: Section,
    private readonly codec: RecordCodec<T>,
  ) {
    this.bytes = table.subarray(0, section.end);
  }

  /** The records whose key is at least `from`. */
  *records(from: ByteString): Generator<T> {
    const { type, start, index, end } = this.section;
    let position = index === 0 || from === '' ? start : this.locate(from);
    if (position === undefined) return;
    let lastKey = '';
    do {
      const block: BlockReader<T> = this.open(position, type, this.codec);
      let record = block.seek(from);
      if (block.key <= lastKey) throw damaged('blocks are out of order');
      for (; record; record = block.next()) yield record;
      lastKey = block.key;
      position = block.nextBlock;
    } while (this.typeAt(position) === type);

    // A damaged type or length must not be mistaken for the end of the records.
    const complete = index === 0 ? position === end : this.locate(`${lastKey}\0`) === undefined;
    if (!complete) throw damaged('a section ends early');
  }

  /** Finds the block with the first key that is at least `key`. */
  private locate(key: ByteString): number | undefined {
    let block = this.open(this.section.index, INDEX_BLOCK, indexCodec);
    let entry = block.seek(key);
    // Git's top level has up to three blocks, where the specification has one.
    while (!entry) {
      if (block.nextBlock === this.section.end) return undefined;
      block = this.open(block.nextBlock, INDEX_BLOCK, indexCodec);
      entry = block.seek(key);
    }
    for (;;) {
      // Every level lies before the one above it, which rules out cycles.
      if (entry.position >= block.position) throw damaged('an index points forward');
      if (this.typeAt(entry.position) !== INDEX_BLOCK) return entry.position;
      block = this.open(entry.position, INDEX_BLOCK, indexCodec);
      entry = block.seek(key);
      if (!entry) throw damaged('the levels of an index disagree');
    }
  }

  private open<R>(position: number, type: number, codec: RecordCodec<R>): BlockReader<R> {
    if (this.typeAt(position) !== type) throw damaged(`the block at ${position} has the wrong type`);
    return new BlockReader(this.bytes, position, this.layout, codec);
  }

  private typeAt(position: number): number | undefined {
    return this.bytes[position === 0 ? this.layout.headerBytes : position];
  }
}

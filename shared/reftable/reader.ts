import type { HashAlgorithm } from '../git/object-id.ts';
import type { RefName } from '../git/ref-name.ts';
import { readLayout } from './layout.ts';
import { logCodec, logKey, refCodec } from './record-codec.ts';
import type { LogRecord, RefRecord } from './records.ts';
import { SectionReader } from './section-reader.ts';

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

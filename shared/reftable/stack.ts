import type { RefName } from '../git/ref-name.ts';
import { damaged } from './fields.ts';
import { mergeLogs, mergeRefs } from './merge.ts';
import type { Reftable } from './reader.ts';
import type { LiveLog, LogRecord, RefRecord } from './records.ts';

/** Several tables read as one. A record hides those with the same key in older tables. */
export class ReftableStack {
  private readonly newestFirst: readonly Reftable[];

  /** @param tables Oldest first. */
  constructor(readonly tables: readonly Reftable[]) {
    checkStackable(tables);
    this.newestFirst = [...tables].reverse();
  }

  /** The ref, unless it never existed or is deleted. */
  get(name: RefName): RefRecord | undefined {
    for (const table of this.newestFirst) {
      const [record] = table.refs(name);
      if (record?.name === name) return isLiveRef(record) ? record : undefined;
    }
    return undefined;
  }

  /** The live refs that start with `prefix`, by name, from the name `from` on. */
  *scan(prefix?: RefName, from?: RefName): Generator<RefRecord> {
    for (const record of mergeRefs(this.tables, prefix, from)) if (isLiveRef(record)) yield record;
  }

  /**
   * The refs written or deleted after `updateIndex`, by name. A deletion shows only while its
   * tombstone is kept.
   */
  *changedSince(updateIndex: number, prefix?: RefName): Generator<RefRecord> {
    const newer = this.tables.filter((table) => table.maxUpdateIndex > updateIndex);
    for (const record of mergeRefs(newer, prefix)) if (record.updateIndex > updateIndex) yield record;
  }

  /** The updates after `updateIndex`, by name and then newest first. */
  *logsSince(updateIndex: number): Generator<LiveLog> {
    for (const { name } of this.changedSince(updateIndex)) {
      for (const record of this.log(name)) {
        if (record.updateIndex <= updateIndex) break;
        yield record;
      }
    }
  }

  /** The history of one ref up to update index `atMost`, newest first. */
  *log(name: RefName, atMost?: number): Generator<LiveLog> {
    for (const record of mergeLogs(this.tables, name, atMost)) if (isLiveLog(record)) yield record;
  }
}

/** Throws unless the tables share one hash algorithm and come oldest first. */
export function checkStackable(tables: readonly Reftable[]): void {
  for (const [i, table] of tables.entries()) {
    const older = tables[i - 1] ?? table;
    if (older.hash !== table.hash) throw damaged('a stack mixes hash algorithms');
    if (older.maxUpdateIndex > table.maxUpdateIndex) throw damaged('the tables of a stack are out of order');
  }
}

export function isLiveRef(record: RefRecord): boolean {
  return record.value.kind !== 'deleted';
}

export function isLiveLog(record: LogRecord): record is LiveLog {
  return record.entry !== undefined;
}

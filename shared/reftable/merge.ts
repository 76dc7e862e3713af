import type { RefName } from '../git/ref-name.ts';
import type { Reftable } from './reader.ts';
import type { LogRecord, RefRecord } from './records.ts';

/**
 * The newest record of each name that starts with `prefix` and is at least `from`, tombstones included. Tables come
 * oldest first.
 */
export function* mergeRefs(
  tables: readonly Reftable[],
  prefix: RefName = '',
  from: RefName = '',
): Generator<RefRecord> {
  const sources = tables.map((table) => table.refs(from > prefix ? from : prefix));
  for (const record of merge(sources, byName)) {
    if (!record.name.startsWith(prefix)) return;
    yield record;
  }
}

/** The newest record of each log key, tombstones included. Tables come oldest first. */
export function mergeLogs(
  tables: readonly Reftable[],
  name?: RefName,
  atMost?: number,
): Generator<LogRecord> {
  const sources = tables.map((table) => table.logs(name, atMost));
  return merge(sources, (a, b) => byName(a, b) || b.updateIndex - a.updateIndex);
}

export function byName(a: { name: RefName }, b: { name: RefName }): number {
  return a.name < b.name ? -1 : Number(a.name !== b.name);
}

interface Head<T> {
  record: T;
  source: Iterator<T>;
  /** Higher for a newer source. */
  rank: number;
}

/** Merges sorted sources. Of equal records, that of the last source wins. */
function* merge<T>(sources: readonly Iterator<T>[], compare: (a: T, b: T) => number): Generator<T> {
  // Sorted with the next record last. A stack is shallow and one table dominates it, so inserting
  // usually takes a single comparison, where a heap takes several.
  const heads: Head<T>[] = [];
  const advance = (source: Iterator<T>, rank: number): void => {
    const step = source.next();
    if (step.done) return;
    let at = heads.length;
    for (; at > 0; at--) {
      const other = heads[at - 1];
      if ((compare(step.value, other.record) || other.rank - rank) < 0) break;
      heads[at] = other;
    }
    heads[at] = { record: step.value, source, rank };
  };

  sources.forEach(advance);
  let last: Head<T> | undefined;
  for (let head = heads.pop(); head; head = heads.pop()) {
    if (!last || last.rank === head.rank || compare(last.record, head.record) !== 0) yield head.record;
    last = head;
    advance(head.source, head.rank);
  }
}

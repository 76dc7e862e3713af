import type { TimeSlice } from '../../shared/async/time-slice.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { byName } from '../../shared/reftable/merge.ts';
import type { LogRecord } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';

/** Identifies an update. The history is ordered newest first, and then by name. */
interface LogKey {
  updateIndex: number;
  name: RefName;
}

interface UpdateQuery {
  /** The first update to return. */
  from: LogKey;
  count: number;
  matches: (name: RefName) => boolean;
}

function order(a: LogKey, b: LogKey): number {
  return b.updateIndex - a.updateIndex || byName(a, b);
}

/** The next updates of one ref. */
export function updatesOf(
  refs: ReftableStack,
  name: RefName,
  { from, count }: Omit<UpdateQuery, 'matches'>,
): Required<LogRecord>[] {
  const updates = [];
  for (const record of refs.log(name, from.updateIndex)) {
    if (order(from, record) <= 0 && updates.push(record) === count) break;
  }
  return updates;
}

/**
 * The next updates of all refs. A table orders its log by name, so reading the log by time would mean reading all
 * of it. But each ref, deleted or not, has a record of its last update. A ref can be on the page only if that update
 * sorts before the page, or is among the first `count` after the page's start, so only the logs of those refs are read.
 */
export async function recentUpdates(
  refs: ReftableStack,
  query: UpdateQuery,
  pace: TimeSlice,
): Promise<Required<LogRecord>[]> {
  const { from, count, matches } = query;
  let before: LogKey[] = [];
  let next: LogKey[] = [];
  for (let table = refs.tables.length - 1; table >= 0 && next.length < count; table--) {
    [before, next] = [[], []];
    for (const record of refs.changedSince(refs.tables[table].minUpdateIndex - 1)) {
      // HEAD has no log.
      if (record.name !== 'HEAD' && matches(record.name))
        (order(from, record) > 0 ? before : next).push(record);
      if (next.length > 2 * count) next = next.sort(order).slice(0, count);
      if (pace.due) await pace.yield();
    }
  }
  let updates: Required<LogRecord>[] = [];
  for (const { name } of [...before, ...next.sort(order).slice(0, count)]) {
    updates.push(...updatesOf(refs, name, query));
    if (updates.length > 2 * count) updates = updates.sort(order).slice(0, count);
    if (pace.due) await pace.yield();
  }
  return updates.sort(order).slice(0, count);
}

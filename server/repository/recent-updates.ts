import type { RefName } from '../../shared/git/ref-name.ts';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { byName } from '../../shared/reftable/merge.ts';
import type { LogRecord } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';

/** A place in the history, which runs newest first and then by name. */
export interface Place {
  updateIndex: number;
  name: RefName;
}

export interface UpdateQuery {
  /** The first place to return. */
  from: Place;
  count: number;
  matches: (name: RefName) => boolean;
}

function order(a: Place, b: Place): number {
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
 * The next updates of all refs. A table orders its log by name, so reading that by time would mean reading
 * all of it. But each ref, deleted or not, has a record of its last update, and only those refs can be on
 * the page that were last updated before it in this order, or are among the next `count`.
 */
export async function recentUpdates(
  refs: ReftableStack,
  query: UpdateQuery,
  pace: TimeSlice,
): Promise<Required<LogRecord>[]> {
  const { from, count, matches } = query;
  let before: Place[] = [];
  let next: Place[] = [];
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

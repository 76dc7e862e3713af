// Reads the ref log in the order of its updates. A reftable orders it by name, and the newest update of a name first.
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { byName, mergeRefs } from '../../../shared/reftable/merge.ts';
import type { LiveLog, RefRecord } from '../../../shared/reftable/records.ts';
import type { ReftableStack } from '../../../shared/reftable/stack.ts';
import type { LogPosition } from './records.ts';

const BATCH_UPDATES = 4000;

export function positionOf({ updateIndex, name }: LiveLog): LogPosition {
  return { version: updateIndex, ref: name };
}

export function isAtOrAfter({ updateIndex, name }: LiveLog, { version, ref }: LogPosition): boolean {
  return updateIndex > version || (updateIndex === version && name >= ref);
}

/**
 * Yields the updates from `start` on, by version and then by name. It reads only tables that are as new as `start`, and
 * only the logs of refs that have changed since. The updates of one version are in order already, so they are streamed,
 * and resuming among them costs one seek. A backlog of several versions takes one pass for each batch.
 */
export async function* updatesFrom(
  refs: ReftableStack,
  start: LogPosition,
  slice: TimeSlice,
  batchSize = BATCH_UPDATES,
): AsyncGenerator<LiveLog, undefined> {
  const newest = refs.tables.at(-1)?.maxUpdateIndex ?? 0;
  for (let { version, ref } = start; version <= newest;) {
    if (ref !== '' || version === newest) {
      for (const { name, updateIndex } of refsOfTablesFrom(refs, { version, ref })) {
        const [update] = updateIndex >= version ? refs.log(name, version) : [];
        if (update?.updateIndex === version) yield update;
        if (slice.due) await slice.yield();
      }
      [version, ref] = [version + 1, ''];
      continue;
    }
    const batch = await firstUpdates(refs, version, batchSize, slice);
    yield* batch;
    // The lowest name after another is that name and a NUL.
    const last = batch.at(batchSize - 1);
    [version, ref] = last ? [last.updateIndex, `${last.name}\0`] : [version + batchSize, ''];
  }
}

/** The first `count` updates of the `count` versions from `version` on. */
async function firstUpdates(
  refs: ReftableStack,
  version: number,
  count: number,
  slice: TimeSlice,
): Promise<LiveLog[]> {
  const first = (all: LiveLog[]): LiveLog[] =>
    all.sort((a, b) => a.updateIndex - b.updateIndex || byName(a, b)).slice(0, count);
  let updates: LiveLog[] = [];
  let atMost = version + count - 1;
  for (const { name, updateIndex } of refsOfTablesFrom(refs, { version, ref: '' })) {
    for (const update of updateIndex >= version ? refs.log(name, atMost) : []) {
      if (update.updateIndex < version) break;
      updates.push(update);
    }
    if (updates.length >= 2 * count) {
      updates = first(updates);
      // The names that follow sort later, so they get into the batch only with an older version.
      atMost = updates[count - 1].updateIndex - 1;
      if (atMost < version) break;
    }
    if (slice.due) await slice.yield();
  }
  return first(updates);
}

/** Every ref with a history has a record of its last update, which for a deleted ref is a tombstone. */
function refsOfTablesFrom({ tables }: ReftableStack, { version, ref }: LogPosition): Generator<RefRecord> {
  return mergeRefs(
    tables.filter(({ maxUpdateIndex }) => maxUpdateIndex >= version),
    '',
    ref,
  );
}

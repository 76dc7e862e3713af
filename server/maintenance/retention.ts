// Decides which updates the ref history keeps, and which objects those keep alive.
import { Bitset } from '../../shared/bitset.ts';
import type { ByteString } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { mergeLogs, mergeRefs } from '../../shared/reftable/merge.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import type { LiveLog, LogRecord, RefRecord } from '../../shared/reftable/records.ts';
import { isLiveLog, isLiveRef, type ReftableStack } from '../../shared/reftable/stack.ts';
import { writeReftable } from '../../shared/reftable/writer.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { selectObjects } from '../fetch/select.ts';
import {
  cursorEntries,
  CURSORS,
  decodeCursor,
  recordGap,
  type LogPosition,
} from '../hooks/webhooks/records.ts';
import { isAtOrAfter } from '../hooks/webhooks/updates.ts';
import { loadStack, loadTable, type Storage } from '../odb/caches.ts';
import { namedFile } from '../odb/stored-files.ts';
import { collected } from '../repository/commit-queue.ts';
import type { Job } from '../repository/repository.ts';
import { openObjects, type PackSet } from '../repository/snapshot.ts';
import { UNLIMITED } from '../worker/budget.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import { WALK_JOB_BYTES, type MaintenanceContext } from './policy.ts';

const PURGED = 'purge of older values';

/** Removes the updates that the ref history no longer has to keep, and returns how many those were. */
export async function expireHistory(
  { meta, workers, policy }: MaintenanceContext,
  { repository, signal }: Job,
  purge: ByteString[],
): Promise<number> {
  const { storage, queue } = repository;
  const seen = await repository.snapshot();
  const { tables, version } = seen.manifest;
  return repository.whilePinned(seen, async () => {
    // A webhook that is added after this read starts at a later version than the snapshot's.
    const hooks = await readCursors(meta, await repository.id());
    const since = (Date.now() - policy.historyMs) / 1000;
    const retention = {
      since,
      values: policy.historyValues,
      purge,
      cursors: hooks.map(({ position }) => position),
    };
    const expiry = await workers.run(
      expireTask,
      { tables, retention },
      { files: storage.files, signal, bytes: WALK_JOB_BYTES },
    );
    if (!expiry) return 0;
    const file = namedFile('ref', expiry.table);
    await storage.files.put(file);
    const table = await loadTable(storage, file.name, (bytes) => new Reftable(bytes));

    // A gap is recorded first, so that no crash can hide it.
    for (const [at, updates] of expiry.gaps.entries())
      if (updates > 0) await recordGap(meta, hooks[at].name, updates, seen.manifest.gcEpoch);

    await queue.commit(seen, async (draft) => {
      if (draft.gcEpoch !== seen.manifest.gcEpoch)
        throw collected('another node collected garbage meanwhile; try again');
      const stack = [{ name: file.name, table }];
      const { hash, manifest } = draft.base;
      // Compaction may have mixed the later updates into the old tables.
      if (manifest.version > version) {
        const now = await draft.base.refs();
        const changes = { refs: now.changedSince(version), logs: now.logsSince(version) };
        const later = namedFile(
          'ref',
          writeReftable({ hash, minUpdateIndex: version + 1, maxUpdateIndex: manifest.version, ...changes }),
        );
        draft.pending.push(later);
        stack.push({ name: later.name, table: new Reftable(later.bytes) });
      }
      draft.stack = stack;
      draft.gcEpoch++;
      draft.oldestCursor = Math.max(draft.oldestCursor, expiry.oldestCursor);
      // A new version tells subscribers that the history has changed.
      draft.version++;
    });
    return expiry.updates;
  });
}

async function readCursors(
  meta: MetadataStore,
  id: string,
): Promise<{ name: string; position: LogPosition }[]> {
  return (await cursorEntries(meta, id)).map((entry) => {
    const { version, ref } = decodeCursor(entry);
    return { name: entry.key.slice(CURSORS.length), position: { version, ref } };
  });
}

interface Retention {
  /** Every value since this Unix time is kept. */
  since: number;
  /** So many values of each existing ref are kept, however old. */
  values: number;
  /** Patterns of the refs that are to keep only their present value. */
  purge: ByteString[];
  /** The first update that each webhook has not delivered. Only a purge drops it, or any later one. */
  cursors?: LogPosition[];
}

interface Expiry {
  /** The whole stack as one table. */
  table: Uint8Array;
  /** How many updates were removed, or lost their old value. */
  updates: number;
  /** The version of the newest deletion that was forgotten, or 0. */
  oldestCursor: number;
  /** For each of the webhooks' cursors, how many of `updates` had not been delivered. */
  gaps: number[];
}

export const expireTask = defineTask(
  'expire',
  async (task: { tables: readonly string[]; retention: Retention }, { storage }: TaskContext<Storage>) =>
    expire(await loadStack(storage, task.tables), task.retention),
);

/** Returns undefined if nothing has expired. */
export function expire(stack: ReftableStack, retention: Retention): Expiry | undefined {
  const newest = stack.tables.at(-1);
  if (!newest) return undefined;
  const { hash, maxUpdateIndex } = newest;
  const { cursors = [] } = retention;
  const outcome = { updates: 0, oldestCursor: 0, gaps: cursors.map(() => 0) };
  const forgotten = new Set<ByteString>();
  const retainedOf = (updates: LiveLog[]): LiveLog[] => retained(updates, hash.zero, retention);
  for (const updates of histories(stack)) {
    const kept = retainedOf(updates);
    const dropped = updates.filter((update, rank) => kept[rank] !== update);
    outcome.updates += dropped.length;
    for (const [at, cursor] of cursors.entries())
      outcome.gaps[at] += dropped.filter((update) => isAtOrAfter(update, cursor)).length;
    if (kept.length > 0) continue;
    forgotten.add(updates[0].name);
    outcome.oldestCursor = Math.max(outcome.oldestCursor, updates[0].updateIndex);
  }
  if (outcome.updates === 0) return undefined;

  function* refs(): Generator<RefRecord> {
    for (const record of mergeRefs(stack.tables))
      if (isLiveRef(record) || !forgotten.has(record.name)) yield record;
  }
  function* logs(): Generator<LogRecord> {
    for (const updates of histories(stack)) yield* retainedOf(updates);
  }
  const { minUpdateIndex } = stack.tables[0];
  return {
    ...outcome,
    table: writeReftable({ hash, minUpdateIndex, maxUpdateIndex, refs: refs(), logs: logs() }),
  };
}

/** The values of all refs, and both values of each update in the history. Some come twice. */
export function* roots(stack: ReftableStack): Generator<ObjectId> {
  const zero = stack.tables.at(0)?.hash.zero;
  for (const { value } of stack.scan()) if (value.kind === 'id') yield value.id;
  for (const { entry } of mergeLogs(stack.tables))
    for (const id of entry ? [entry.oldId, entry.newId] : []) if (id !== zero) yield id;
}

/** Finds the roots and all objects that they reach. `from` gives the roots, or a stack of reftables that has them. */
export const markTask = defineTask(
  'mark',
  async (
    task: PackSet & { from: { tables: readonly string[] } | { ids: ObjectId[] } },
    { storage, slice }: TaskContext<Storage>,
  ) => {
    const objects = await openObjects(storage, task);
    const ids = 'ids' in task.from ? task.from.ids : roots(await loadStack(storage, task.from.tables));
    const wants = new Bitset();
    for (const id of ids) wants.add(objects.require(id));
    const query = { wants: [...wants], haves: [], boundary: [], followed: [], thin: false };
    return { roots: wants, reached: (await selectObjects(objects, query, UNLIMITED, slice)).objects };
  },
);

function retained(
  updates: LiveLog[],
  zero: ObjectId,
  { since, values, purge, cursors = [] }: Retention,
): LiveLog[] {
  const [last] = updates;
  const exists = last.entry.newId !== zero;
  if (purge.some((pattern) => matchesWildcard(pattern, last.name))) {
    if (!exists) return [];
    return [
      last.entry.oldId === zero ? last : { ...last, entry: { ...last.entry, oldId: zero, message: PURGED } },
    ];
  }
  const isRecent = (update: LiveLog): boolean =>
    update.entry.time >= since || cursors.some((cursor) => isAtOrAfter(update, cursor));
  const recent = updates.findLastIndex(isRecent) + 1;
  if (recent === 0 && !exists) return [];
  // The update before the recent ones gave the value that the ref had when the period began.
  return updates.slice(0, Math.max(recent + 1, values));
}

/** The updates of each ref, newest first. */
function* histories(stack: ReftableStack): Generator<LiveLog[]> {
  let updates: LiveLog[] = [];
  for (const record of mergeLogs(stack.tables)) {
    if (!isLiveLog(record)) continue;
    if (updates.length > 0 && updates[0].name !== record.name) {
      yield updates;
      updates = [];
    }
    updates.push(record);
  }
  if (updates.length > 0) yield updates;
}

import { TimeSlice } from '../../shared/async/time-slice.ts';
import { decodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { subjectOf } from '../../shared/git/commit.ts';
import { COMMIT, TAG, type ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { byName } from '../../shared/reftable/merge.ts';
import type { LiveLog } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { FORCED, type Identity } from './ref-transaction.ts';
import type { Snapshot } from './snapshot.ts';

const DEFAULT_PAGE = 50;
const MAX_PAGE = 1000;

/** Each field may be empty or 0. docs/history.md describes the ref history. */
interface HistoryQuery {
  name: RefName;
  search: string;
  /** The newest version to list. */
  atMost: number;
  limit: number;
  pageToken: ByteString;
}

interface HistoryEntry {
  name: RefName;
  version: number;
  oldId: ObjectId | undefined;
  newId: ObjectId | undefined;
  who: Identity;
  time: number;
  action: string;
  forced: boolean;
  subject: string;
}

export async function readHistory(
  snapshot: Snapshot,
  request: HistoryQuery,
): Promise<{ entries: HistoryEntry[]; nextPageToken: ByteString }> {
  const { name, pageToken, atMost } = request;
  const limit = Math.min(request.limit || DEFAULT_PAGE, MAX_PAGE);
  // A token is the version and name of the page's first entry.
  const token = /^(\d+) (.*)$/s.exec(pageToken || `${atMost || snapshot.manifest.version} `);
  if (!token)
    throw new DhtError('invalid-page-token', 'the page token is invalid; start from the first page');
  const search = request.search.toLowerCase();
  const [refs, objects] = await Promise.all([snapshot.refs(), snapshot.objects()]);
  // A cached copy may have the history of refs that the host shows only to others.
  const isVisible = (ref: RefName): boolean =>
    !snapshot.isCachedCopy || (!snapshot.hides(ref) && refs.get(ref) !== undefined);
  if (name && !isVisible(name)) return { entries: [], nextPageToken: '' };
  const query = {
    from: { updateIndex: Number(token[1]), name: token[2] },
    count: limit + 1,
    matches: (ref: RefName) => isVisible(ref) && (!search || decodeText(ref).toLowerCase().includes(search)),
  };

  const slice = new TimeSlice();
  const records = name ? updatesOf(refs, name, query) : await recentUpdates(refs, query, slice);
  const entries: HistoryEntry[] = [];
  for (const record of records.slice(0, limit)) {
    entries.push(await describe(objects, record));
    if (slice.due) await slice.yield();
  }
  const next = records.at(limit);
  return { entries, nextPageToken: next ? `${next.updateIndex} ${next.name}` : '' };
}

async function describe(objects: ObjectDatabase, record: LiveLog): Promise<HistoryEntry> {
  const { oldId, newId, committer, email, time, message } = record.entry;
  const { zero } = objects.hash;
  const position = objects.require(newId === zero ? oldId : newId);
  const type = objects.type(position);
  const forced = message.endsWith(FORCED);
  return {
    name: record.name,
    version: record.updateIndex,
    oldId: oldId === zero ? undefined : oldId,
    newId: newId === zero ? undefined : newId,
    who: { name: decodeText(committer), email: decodeText(email) },
    time,
    action: forced ? message.slice(0, -FORCED.length) : message,
    forced,
    subject: type === COMMIT || type === TAG ? subjectOf((await objects.reader.read(position)).data) : '',
  };
}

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

function updatesOf(
  refs: ReftableStack,
  name: RefName,
  { from, count }: Omit<UpdateQuery, 'matches'>,
): LiveLog[] {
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
  slice: TimeSlice,
): Promise<LiveLog[]> {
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
      if (slice.due) await slice.yield();
    }
  }
  let updates: LiveLog[] = [];
  for (const { name } of [...before, ...next.sort(order).slice(0, count)]) {
    updates.push(...updatesOf(refs, name, query));
    if (updates.length > 2 * count) updates = updates.sort(order).slice(0, count);
    if (slice.due) await slice.yield();
  }
  return updates.sort(order).slice(0, count);
}

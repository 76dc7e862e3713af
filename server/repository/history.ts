import { TimeSlice } from '../../shared/async/time-slice.ts';
import { decodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { subjectOf } from '../../shared/git/commit.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { COMMIT, TAG } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { LogRecord } from '../../shared/reftable/records.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { recentUpdates, updatesOf } from './recent-updates.ts';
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

/** Reads one page of the ref history, newest first. */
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
  const query = {
    from: { updateIndex: Number(token[1]), name: token[2] },
    count: limit + 1,
    matches: (ref: RefName) => !search || decodeText(ref).toLowerCase().includes(search),
  };

  const [refs, objects] = await Promise.all([snapshot.refs(), snapshot.objects()]);
  const pace = new TimeSlice();
  const records = name ? updatesOf(refs, name, query) : await recentUpdates(refs, query, pace);
  const entries: HistoryEntry[] = [];
  for (const record of records.slice(0, limit)) {
    entries.push(await describe(objects, record));
    if (pace.due) await pace.yield();
  }
  const next = records.at(limit);
  return { entries, nextPageToken: next ? `${next.updateIndex} ${next.name}` : '' };
}

async function describe(objects: ObjectDatabase, record: Required<LogRecord>): Promise<HistoryEntry> {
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

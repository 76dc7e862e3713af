import { decodeText, fromByteString, shown, toByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { subjectOf } from '../../shared/git/commit.ts';
import { fromHex, type ObjectId } from '../../shared/git/object-id.ts';
import { COMMIT, TAG } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { LogRecord } from '../../shared/reftable/records.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { recentUpdates, updatesOf } from './recent-updates.ts';
import { applyTransaction, checkUpdates, FORCED, refuseIfMirror, type Identity } from './ref-transaction.ts';
import type { Repository } from './repository.ts';
import type { Snapshot } from './snapshot.ts';

const DEFAULT_PAGE = 50;
const MAX_PAGE = 1000;

export async function readHistory(
  snapshot: Snapshot,
  request: wire.HistoryRequest,
): Promise<wire.HistoryPage.$Properties> {
  const name = toByteString(request.name);
  const limit = Math.min(request.limit || DEFAULT_PAGE, MAX_PAGE);
  // A token is the version and name of the page's first entry.
  const token = /^(\d+) (.*)$/s.exec(
    toByteString(request.pageToken) || `${request.atMost || snapshot.manifest.version} `,
  );
  if (!token)
    throw new DhtError(
      'invalid-page-token',
      'the page token is not one that the node gave; start from the first page',
    );
  const search = request.search.toLowerCase();
  const query = {
    from: { updateIndex: Number(token[1]), name: token[2] },
    count: limit + 1,
    matches: (ref: RefName) => !search || decodeText(ref).toLowerCase().includes(search),
  };

  const [refs, objects] = await Promise.all([snapshot.refs(), snapshot.objects()]);
  const pace = new TimeSlice();
  const records = name ? updatesOf(refs, name, query) : await recentUpdates(refs, query, pace);
  const entries: wire.HistoryEntry.$Properties[] = [];
  for (const record of records.slice(0, limit)) {
    entries.push(await describe(objects, record));
    if (pace.due) await pace.yield();
  }
  const next = records.at(limit);
  return { entries, nextPageToken: next && fromByteString(`${next.updateIndex} ${next.name}`) };
}

async function describe(
  objects: ObjectDatabase,
  record: Required<LogRecord>,
): Promise<wire.HistoryEntry.$Properties> {
  const { oldId, newId, committer, email, time, message } = record.entry;
  const { zero } = objects.hash;
  const raw = (id: ObjectId): Buffer => fromHex(id === zero ? '' : id);
  const position = objects.require(newId === zero ? oldId : newId);
  const type = objects.type(position);
  const forced = message.endsWith(FORCED);
  return {
    name: fromByteString(record.name),
    version: record.updateIndex,
    oldId: raw(oldId),
    newId: raw(newId),
    who: { name: decodeText(committer), email: decodeText(email) },
    time,
    action: forced ? message.slice(0, -FORCED.length) : message,
    forced,
    subject: type === COMMIT || type === TAG ? subjectOf((await objects.reader.read(position)).data) : '',
  };
}

export interface Restore {
  snapshot: Snapshot;
  name: RefName;
  version: number;
  expectedId: ObjectId;
  who: Identity;
}

/** Sets a ref to its value at `version`, or to the one before if that update deleted it. */
export async function restoreRef(
  repository: Repository,
  request: Restore,
): Promise<{ id: ObjectId; snapshot: Snapshot }> {
  const { snapshot: seen, name, version, who } = request;
  const [record] = (await seen.refs()).log(name, version);
  if (record?.updateIndex !== version) {
    throw new DhtError(
      'update-not-found',
      `${shown(name)} has no update with version ${version}; "git dht history" lists them`,
    );
  }
  const id = record.entry.newId === seen.hash.zero ? record.entry.oldId : record.entry.newId;
  refuseIfMirror(seen.manifest, `fetch ${id} from the mirror, and push it there as ${shown(name)}`);
  const pace = new TimeSlice();
  const updates = await checkUpdates(
    await seen.objects(),
    [{ name, oldId: request.expectedId, newId: id }],
    pace,
  );
  const transaction = { updates, atomic: true, who, action: `restore of version ${version}` };
  const { result, snapshot } = await repository.queue.commit(seen, (draft) => {
    if (draft.collections !== seen.manifest.collections)
      throw new DhtError(
        'garbage-collected',
        `${shown(name)} was not restored, since garbage was collected meanwhile; try again`,
      );
    return applyTransaction(draft, transaction, pace);
  });
  if (result[0] !== undefined)
    throw new DhtError('ref-update-refused', `${shown(name)} was not restored: ${result[0]}`);
  return { id, snapshot };
}

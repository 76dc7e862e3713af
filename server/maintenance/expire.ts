import type { ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import { writeReftable } from '../../shared/reftable/writer.ts';
import { loadTable } from '../odb/caches.ts';
import { namedFile } from '../odb/stored-files.ts';
import type { Job } from '../repository/repository.ts';
import type { Workers } from '../worker/workers.ts';
import type { Policy } from './policy.ts';
import { expireTask } from './retention.ts';

/** Removes the updates that the ref history no longer has to keep, and returns how many those were. */
export async function expireHistory(
  workers: Workers,
  policy: Policy,
  { repository, signal }: Job,
  purge: ByteString[],
): Promise<number> {
  const { storage, queue } = repository;
  const seen = await repository.snapshot();
  const { tables, version } = seen.manifest;
  return repository.whilePinned(seen, async () => {
    const retention = { since: (Date.now() - policy.historyMs) / 1000, values: policy.historyValues, purge };
    const expiry = await workers.run(expireTask, { tables, retention }, { files: storage.blobs, signal });
    if (!expiry) return 0;
    const file = namedFile('ref', expiry.table);
    await storage.blobs.put(file);
    const table = await loadTable(storage, file.name, (bytes) => new Reftable(bytes));

    await queue.commit(seen, async (draft) => {
      if (draft.gcEpoch !== seen.manifest.gcEpoch)
        throw new DhtError('garbage-collected', 'another node collected garbage meanwhile; try again');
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

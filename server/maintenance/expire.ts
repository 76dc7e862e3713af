import type { ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import { writeReftable } from '../../shared/reftable/writer.ts';
import { namedFile } from '../odb/stored-files.ts';
import { loadTable } from '../odb/caches.ts';
import type { Job } from './job.ts';

/** Takes from the ref history what its retention no longer covers, and returns how many updates that was. */
export async function expireHistory({ repository, signal }: Job, purge: ByteString[]): Promise<number> {
  const { services, storage, queue } = repository;
  const { policy, pins, workers } = services;
  const seen = await repository.snapshot();
  const { tables, version } = seen.manifest;
  return pins.during(repository, seen, async () => {
    const retention = { since: (Date.now() - policy.historyMs) / 1000, values: policy.historyValues, purge };
    const expiry = await workers.run('expire', { tables, retention }, { blobs: storage.blobs, signal });
    if (!expiry) return 0;
    const blob = namedFile('ref', expiry.table);
    await storage.blobs.put(blob);
    const table = await loadTable(storage, blob.name, (bytes) => new Reftable(bytes));

    await queue.commit(seen, async (draft) => {
      if (draft.collections !== seen.manifest.collections)
        throw new DhtError('garbage-collected', 'another node collected garbage meanwhile; try again');
      const stack = [{ name: blob.name, table }];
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
      draft.collections++;
      draft.horizon = Math.max(draft.horizon, expiry.horizon);
      // Whoever shows the history must see that it has changed.
      draft.version++;
    });
    return expiry.updates;
  });
}

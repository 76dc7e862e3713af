import { asBuffer } from '../../shared/bytes.ts';
import type { Limits } from '../limits.ts';
import type { Storage } from '../odb/caches.ts';
import { openObjects, type PackSet } from '../repository/snapshot.ts';
import { UNLIMITED } from '../worker/budget.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import { ingestPack } from './ingest/ingest.ts';
import { fileSpool } from './ingest/spool.ts';

/** Checks and stores the pack in the task's input. It may link to the objects in `packs`. */
export const ingestTask = defineTask(
  'ingest',
  async (
    task: PackSet & { bitmapFile?: Uint8Array; limits?: Limits },
    { storage, input, scratch, pace }: TaskContext<Storage>,
  ) =>
    ingestPack({
      repository: await openObjects(storage, task),
      input,
      bitmapFile: task.bitmapFile && asBuffer(task.bitmapFile),
      limits: task.limits,
      newSpool: () => fileSpool(scratch),
      put: (file) => storage.blobs.put(file),
      budget: UNLIMITED,
      pace,
    }),
);

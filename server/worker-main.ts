// The entry point of a node's worker threads.
import { getPriority, setPriority } from 'node:os';
import { workerData } from 'piscina';
import { system } from '../platform/system.ts';
import { TimeSlice } from '../shared/async/time-slice.ts';
import { asBuffer } from '../shared/bytes.ts';
import { hasCode, toFailure } from '../shared/errors.ts';
import { answerTask, assembleTask } from './fetch/tasks.ts';
import { pointersTask } from './lfs/pointers.ts';
import { bitmapsTask } from './maintenance/bitmaps.ts';
import { checkoutTask } from './maintenance/checkout.ts';
import { upgradeIndexTask } from './maintenance/indexes.ts';
import { expireTask, markTask } from './maintenance/retention.ts';
import { verifyTask } from './maintenance/scrub.ts';
import { Caches, type Storage } from './odb/caches.ts';
import { PageCache } from './odb/page-cache.ts';
import type { StoredFiles } from './odb/stored-files.ts';
import { ingestTask } from './push/ingest/in-worker.ts';
import { compactTablesTask, writeTableTask } from './repository/draft.ts';
import { CANCELLED, connect } from './worker/task.ts';
import type { Host, Task, TaskOutcome, TaskRequest, ThreadSetup } from './worker/task.ts';

const TASKS: Task<never, unknown, Storage>[] = [
  answerTask,
  assembleTask,
  ingestTask,
  writeTableTask,
  compactTablesTask,
  expireTask,
  markTask,
  checkoutTask,
  verifyTask,
  bitmapsTask,
  upgradeIndexTask,
  pointersTask,
];
/** Short requests come first, but a busy node must still get its long ones done. */
const NICENESS = 10;

const { scratch, pageCache, fetchCacheBytes } = workerData as ThreadSetup;
const pages = new PageCache(pageCache);
/** A fetch thread keeps its caches from task to task. A job has its own, within the memory that it has reserved. */
let fetchCaches: { caches: Caches; epoch: number } | undefined;

// Only on Linux does a thread have a priority of its own.
if (!fetchCacheBytes && system.hasThreadPriorities && getPriority() < NICENESS) setPriority(NICENESS);

function cachesFor(reserved: number): Caches {
  if (!fetchCacheBytes)
    return new Caches(pages, { tables: reserved / 4, objects: reserved / 3, derived: reserved / 32 });
  const epoch = pages.epoch('contents');
  if (fetchCaches?.epoch !== epoch) {
    const sizes = {
      tables: 0.15 * fetchCacheBytes,
      objects: 0.5 * fetchCacheBytes,
      derived: 0.35 * fetchCacheBytes,
    };
    fetchCaches = { caches: new Caches(pages, sizes), epoch };
  }
  return fetchCaches.caches;
}

export default async function run({ name, argument, port, reserved }: TaskRequest): Promise<TaskOutcome> {
  const aborter = new AbortController();
  port.once('close', () => aborter.abort(CANCELLED));
  const host = connect<Host>(port, {});
  const files: StoredFiles = {
    get: async (file) => asBuffer(await host.get(file)),
    put: (file) => host.put(file.name, file.bytes),
    locate: (names) => host.locate(names),
  };
  // No two stored files have the same name, so the caches need no scope.
  const storage = { files, caches: cachesFor(reserved), scope: '' };
  const write = (bytes: Uint8Array): Promise<void> => host.write(bytes);
  const context = { storage, write, scratch, reserved, slice: new TimeSlice(aborter.signal) };
  try {
    return { result: await TASKS.find((task) => task.name === name)!.run(argument as never, context) };
  } catch (error) {
    // The damage may be in this thread's caches only.
    if (hasCode(error, 'CORRUPT')) fetchCaches = undefined;
    return { failure: toFailure(error) };
  }
}

// The entry point of a node's worker threads.
import { getPriority, setPriority } from 'node:os';
import { system } from '../platform/system.ts';
import { TimeSlice } from '../shared/async/time-slice.ts';
import { asBuffer } from '../shared/bytes.ts';
import { toFailure } from '../shared/errors.ts';
import { selectTask } from './fetch/select.ts';
import { expireTask, markTask } from './maintenance/retention.ts';
import { verifyTask } from './maintenance/scrub.ts';
import { Caches, type Storage } from './odb/caches.ts';
import type { StoredFiles } from './odb/stored-files.ts';
import { ingestTask } from './push/ingest/ingest.ts';
import { compactTablesTask, writeTableTask } from './repository/draft.ts';
import { connect, type Host, type Task, type TaskOutcome, type TaskRequest } from './worker/task.ts';

const TASKS: Task<unknown, unknown, Storage>[] = [
  ingestTask,
  selectTask,
  writeTableTask,
  compactTablesTask,
  expireTask,
  markTask,
  verifyTask,
];
const TASK_CACHE_BYTES = 256 * 1024 * 1024;

/** Short requests come first, but a busy node must still get its long ones done. */
const NICENESS = 10;

// Only on Linux does a thread have a priority of its own.
if (system.hasThreadPriorities && getPriority() < NICENESS) setPriority(NICENESS);

export default async function run({ name, argument, port, scratch }: TaskRequest): Promise<TaskOutcome> {
  const aborter = new AbortController();
  port.once('close', () => aborter.abort());
  const host = connect<Host>(port, {});
  const files: StoredFiles = {
    get: async (file) => asBuffer(await host.get(file)),
    put: (file) => host.put(file.name, file.bytes),
  };
  async function* input(): AsyncGenerator<Buffer> {
    let piece;
    while ((piece = await host.pull())) yield asBuffer(piece);
  }
  const storage = { files, caches: new Caches(TASK_CACHE_BYTES), scope: '' };
  const context = { storage, input: input(), scratch, slice: new TimeSlice(aborter.signal) };
  try {
    return { result: await TASKS.find((task) => task.name === name)!.run(argument, context) };
  } catch (error) {
    return { failure: toFailure(error) };
  }
}

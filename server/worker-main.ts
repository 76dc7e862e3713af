import { getPriority, setPriority } from 'node:os';
import type { MessagePort } from 'node:worker_threads';
import { asBuffer } from '../shared/bytes.ts';
import { TimeSlice } from '../shared/async/time-slice.ts';
import type { StoredFiles } from './odb/stored-files.ts';
import { Caches } from './odb/caches.ts';
import { connect, type Host } from './worker/channel.ts';
import { toFailure, type Failure } from '../shared/errors.ts';
import { TASKS, type TaskContext, type TaskName } from './worker-tasks.ts';

const TASK_CACHE_BYTES = 256 * 1024 * 1024;

/** Short requests come first, but a busy node must still get its long ones done. */
const NICENESS = 10;

// Only on Linux does a thread have a priority of its own.
if (process.platform === 'linux' && getPriority() < NICENESS) setPriority(NICENESS);

export interface Job {
  name: TaskName;
  argument: unknown;
  /** To the host. The task is cancelled when it closes. */
  port: MessagePort;
  scratch: string;
}

export type Outcome = { result: unknown; failure?: undefined } | { failure: Failure };

/** What a worker thread runs. */
export default async function run({ name, argument, port, scratch }: Job): Promise<Outcome> {
  const aborter = new AbortController();
  port.once('close', () => aborter.abort());
  const host = connect<Host>(port, {});
  const blobs: StoredFiles = {
    get: async (blob) => asBuffer(await host.get(blob)),
    put: (blob) => host.put(blob.name, blob.bytes),
  };
  async function* input(): AsyncGenerator<Buffer> {
    for (let piece = await host.pull(); piece; piece = await host.pull()) yield asBuffer(piece);
  }
  const storage = { blobs, caches: new Caches(TASK_CACHE_BYTES), scope: '' };
  const task = TASKS[name] as (argument: unknown, context: TaskContext) => Promise<unknown>;
  try {
    return {
      result: await task(argument, { storage, input: input(), scratch, pace: new TimeSlice(aborter.signal) }),
    };
  } catch (error) {
    return { failure: toFailure(error) };
  }
}

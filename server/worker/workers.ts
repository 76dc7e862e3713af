import { availableParallelism } from 'node:os';
import { MessageChannel } from 'node:worker_threads';
import pLimit from 'p-limit';
import { Piscina } from 'piscina';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { StoredFiles } from '../odb/stored-files.ts';
import { asBuffer } from '../../shared/bytes.ts';
import { connect, type Host } from './channel.ts';
import type { Job, Outcome } from '../worker-main.ts';
import type { TaskArgument, TaskName, TaskResult } from '../worker-tasks.ts';

const PULL_BYTES = 512 * 1024;
const THREADS = Math.max(2, availableParallelism());
const TASKS_PER_THREAD = 16;

export interface TaskIo {
  blobs: StoredFiles;
  input?: AsyncIterable<Buffer>;
  signal?: AbortSignal;
}

/** The node's worker threads. They start when needed, and give their memory back when idle. */
export class Workers {
  private readonly pool: Piscina<Job, Outcome>;
  private readonly turn = pLimit(THREADS * TASKS_PER_THREAD);

  constructor(
    filename: string,
    readonly scratch: string,
  ) {
    this.pool = new Piscina({
      filename,
      minThreads: 0,
      maxThreads: THREADS,
      // A task may spend its time waiting for a slow upload, and must keep no other waiting for that.
      concurrentTasksPerWorker: 2 ** 20,
      atomics: 'disabled',
      idleTimeout: 1000,
    });
  }

  run<Name extends TaskName>(
    name: Name,
    argument: TaskArgument<Name>,
    io: TaskIo,
  ): Promise<TaskResult<Name>> {
    // A task with input takes its turn in the thread, once it has it all.
    return io.input ? this.start(name, argument, io) : this.turn(() => this.start(name, argument, io));
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }

  private async start<Name extends TaskName>(
    name: Name,
    argument: TaskArgument<Name>,
    io: TaskIo,
  ): Promise<TaskResult<Name>> {
    const { blobs, signal } = io;
    signal?.throwIfAborted();
    const input = io.input && new ByteReader(io.input);
    const host: Host = {
      get: (blob) => blobs.get(blob),
      put: (blob, bytes) => blobs.put({ name: blob, bytes: asBuffer(bytes) }),
      async pull() {
        await input?.fill(PULL_BYTES);
        return input?.buffered.length ? input.take(input.buffered.length) : undefined;
      },
    };
    const { port1: near, port2: port } = new MessageChannel();
    connect(near, host);
    const close = (): void => near.close();
    signal?.addEventListener('abort', close);
    try {
      const outcome = await this.pool.run(
        { name, argument, port, scratch: this.scratch },
        { transferList: [port] },
      );
      signal?.throwIfAborted();
      if (outcome.failure) throw DhtError.received(outcome.failure);
      return outcome.result as TaskResult<Name>;
    } catch (cause) {
      if (!hasCode(cause, 'ERR_WORKER_OUT_OF_MEMORY')) throw cause;
      throw new DhtError('out-of-memory', 'the node ran out of memory; try again, with less at a time', {
        cause,
      });
    } finally {
      signal?.removeEventListener('abort', close);
      close();
    }
  }
}

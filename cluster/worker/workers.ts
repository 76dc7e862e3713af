import { availableParallelism } from 'node:os';
import { MessageChannel } from 'node:worker_threads';
import { Piscina } from 'piscina';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Blobs } from '../storage/blobs.ts';
import { asBuffer } from '../../shared/bytes.ts';
import { connect, type Host } from './channel.ts';
import type { Job, Outcome } from './main.ts';
import type { TaskArgument, TaskName, TaskResult } from './tasks.ts';

const PULL_BYTES = 512 * 1024;

export interface TaskIo {
  blobs: Blobs;
  input?: AsyncIterable<Buffer>;
  signal?: AbortSignal;
}

/** The node's worker threads. They start when needed, and give their memory back when idle. */
export class Workers {
  private readonly pool: Piscina<Job, Outcome>;

  constructor(
    filename: string,
    readonly scratch: string,
  ) {
    this.pool = new Piscina({
      filename,
      minThreads: 0,
      maxThreads: Math.max(2, availableParallelism()),
      // A task may spend its time waiting for a slow upload, and must not hold a thread for that.
      concurrentTasksPerWorker: 16,
      atomics: 'disabled',
      idleTimeout: 1000,
    });
  }

  async run<Name extends TaskName>(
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
      if (outcome.failure) throw DhtError.received(outcome.failure.code, outcome.failure.message);
      return outcome.result as TaskResult<Name>;
    } finally {
      signal?.removeEventListener('abort', close);
      close();
    }
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }
}

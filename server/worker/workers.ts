import { availableParallelism } from 'node:os';
import { MessageChannel } from 'node:worker_threads';
import pLimit from 'p-limit';
import { Piscina } from 'piscina';
import { asBuffer, ByteReader } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { connect, type Host, type Task, type TaskOutcome, type TaskRequest } from './task.ts';

const PULL_BYTES = 512 * 1024;
const THREADS = Math.max(2, availableParallelism());
const TASKS_PER_THREAD = 16;

interface TaskIo {
  files: { get(name: string): Promise<Buffer>; put(file: { name: string; bytes: Buffer }): Promise<void> };
  input?: AsyncIterable<Buffer>;
  signal?: AbortSignal;
}

/** The node's worker threads. They start when needed, and give their memory back when idle. */
export class Workers {
  private readonly pool: Piscina<TaskRequest, TaskOutcome>;
  private readonly limit = pLimit(THREADS * TASKS_PER_THREAD);

  constructor(
    filename: string,
    readonly scratch: string,
  ) {
    this.pool = new Piscina({
      filename,
      minThreads: 0,
      maxThreads: THREADS,
      // A task may spend its time waiting for a slow upload, and must not block other tasks meanwhile.
      concurrentTasksPerWorker: 2 ** 20,
      atomics: 'disabled',
      idleTimeout: 1000,
    });
  }

  run<Argument, Result, Storage>(
    { name }: Task<Argument, Result, Storage>,
    argument: NoInfer<Argument>,
    io: TaskIo,
  ): Promise<Result> {
    const start = (): Promise<Result> => this.start(name, argument, io) as Promise<Result>;
    // A task with input is limited in its thread instead, and only once its input has arrived.
    return io.input ? start() : this.limit(start);
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }

  private async start(name: string, argument: unknown, io: TaskIo): Promise<unknown> {
    const { files, signal } = io;
    signal?.throwIfAborted();
    const input = io.input && new ByteReader(io.input);
    const host: Host = {
      get: (file) => files.get(file),
      put: (file, bytes) => files.put({ name: file, bytes: asBuffer(bytes) }),
      async pull() {
        await input?.fill(PULL_BYTES);
        return input?.buffered.length ? input.take(input.buffered.length) : undefined;
      },
    };
    const { port1: hostPort, port2: port } = new MessageChannel();
    connect(hostPort, host);
    const close = (): void => hostPort.close();
    signal?.addEventListener('abort', close);
    try {
      const request = { name, argument, port, scratch: this.scratch };
      const outcome = await this.pool.run(request, { transferList: [port] });
      signal?.throwIfAborted();
      if (outcome.failure) throw DhtError.received(outcome.failure);
      return outcome.result;
    } catch (cause) {
      if (!hasCode(cause, 'ERR_WORKER_OUT_OF_MEMORY')) throw cause;
      const advice = 'try again, with less at a time';
      throw new DhtError('out-of-memory', 'the node ran out of memory', { cause, advice });
    } finally {
      signal?.removeEventListener('abort', close);
      close();
    }
  }
}

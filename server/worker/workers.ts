import { Readable } from 'node:stream';
import { MessageChannel, type ResourceLimits } from 'node:worker_threads';
import { Piscina } from 'piscina';
import { LinkedController } from '../../shared/async/signals.ts';
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { MemoryBudget, type MemoryPlan } from './memory.ts';
import { connect } from './task.ts';
import type { Host, Task, TaskOutcome, TaskRequest, ThreadSetup } from './task.ts';

const JOB_THREADS = 2;
const JOBS_SHARE = 0.6;
/** A job's threads give their memory back at once. Those of fetches keep their caches and compiled code for longer. */
const JOB_IDLE_MS = 1000;
const FETCH_IDLE_MS = 10 * 60_000;
/** A small young generation is collected sooner, together with the buffers that its objects hold. */
const RESOURCE_LIMITS: ResourceLimits = { maxYoungGenerationSizeMb: 12 };

export interface TaskIo {
  files: Pick<Host, 'locate'> & {
    get(name: string): Promise<Buffer>;
    put(file: { name: string; bytes: Buffer }): Promise<void>;
  };
  signal?: AbortSignal;
}

interface WorkerOptions extends Pick<MemoryPlan, 'workBytes' | 'fetchThreads'> {
  /** The bundle of worker-main.ts. */
  workerFile: string;
  scratch: string;
  pageCache: SharedArrayBuffer;
  /** For the caches of all fetch threads together. */
  cacheBytes: number;
}

/**
 * The node's worker threads, which start when they are needed, and the memory for their work. Fetches have a thread for
 * each core. Pushes and maintenance are jobs, which run on other threads and at a lower priority.
 */
export class Workers {
  readonly scratch: string;
  readonly jobMemory: MemoryBudget;
  /** For computing and sending the answers to fetches. Slow readers can thus delay no push. */
  readonly fetchMemory: MemoryBudget;
  readonly fetches: ThreadPool;
  private readonly jobs: ThreadPool;

  constructor({ workerFile, scratch, pageCache, cacheBytes, workBytes, fetchThreads }: WorkerOptions) {
    this.scratch = scratch;
    this.jobMemory = new MemoryBudget(workBytes * JOBS_SHARE);
    this.fetchMemory = new MemoryBudget(workBytes * (1 - JOBS_SHARE));
    const setup = { scratch, pageCache };
    this.jobs = new ThreadPool(workerFile, JOB_THREADS, JOB_IDLE_MS, setup);
    const fetchSetup = { ...setup, fetchCacheBytes: cacheBytes / fetchThreads };
    this.fetches = new ThreadPool(workerFile, fetchThreads, FETCH_IDLE_MS, fetchSetup);
  }

  /** Runs a job once `bytes` of memory are reserved for it. */
  run<Argument, Result, Storage>(
    task: Task<Argument, Result, Storage>,
    argument: NoInfer<Argument>,
    { bytes, ...io }: TaskIo & { bytes: number },
  ): Promise<Result> {
    const { jobMemory } = this;
    const reserved = Math.min(bytes, jobMemory.maxReservation);
    return jobMemory.use(reserved, io.signal, () => this.jobs.run(task, argument, { ...io, reserved }));
  }

  async close(): Promise<void> {
    await Promise.all([this.jobs.close(), this.fetches.close()]);
  }
}

class ThreadPool {
  private readonly pool: Piscina<TaskRequest, TaskOutcome>;

  constructor(
    filename: string,
    readonly threads: number,
    idleTimeout: number,
    workerData: ThreadSetup,
  ) {
    this.pool = new Piscina({
      filename,
      workerData,
      // No fetch should wait for the first thread to start.
      minThreads: workerData.fetchCacheBytes ? 1 : 0,
      maxThreads: threads,
      // A task may spend its time waiting for a store or a reader, and must not block other tasks meanwhile.
      concurrentTasksPerWorker: 2 ** 20,
      loadBalancer(_, workers) {
        const leastBusy = workers.toSorted((a, b) => a.currentUsage - b.currentUsage).at(0);
        // Null starts another thread.
        return leastBusy && (leastBusy.currentUsage === 0 || workers.length >= threads) ? leastBusy : null;
      },
      atomics: 'disabled',
      recordTiming: false,
      resourceLimits: RESOURCE_LIMITS,
      idleTimeout,
    });
  }

  /** Resolves only once the thread has finished with the task, even if that is cancelled. */
  async run<Argument, Result, Storage>(
    { name }: Task<Argument, Result, Storage>,
    argument: NoInfer<Argument>,
    { files, signal, reserved = 0, write }: TaskIo & { reserved?: number; write?: Host['write'] },
  ): Promise<Result> {
    signal?.throwIfAborted();
    const host: Partial<Host> = {
      get: (file) => files.get(file),
      put: (file, bytes) => files.put({ name: file, bytes: asBuffer(bytes) }),
      locate: (names) => files.locate(names),
      write,
    };
    const { port1: hostPort, port2: port } = new MessageChannel();
    connect(hostPort, host);
    const close = (): void => hostPort.close();
    signal?.addEventListener('abort', close);
    try {
      const outcome = await this.pool.run({ name, argument, port, reserved }, { transferList: [port] });
      signal?.throwIfAborted();
      if (outcome.failure) throw DhtError.received(outcome.failure);
      return outcome.result as Result;
    } catch (cause) {
      // A task that is cancelled before a thread has it fails because its port is closed.
      signal?.throwIfAborted();
      if (!hasCode(cause, 'ERR_WORKER_OUT_OF_MEMORY')) throw cause;
      const advice = 'try again, with less at a time';
      throw new DhtError('out-of-memory', 'the node ran out of memory', { cause, advice });
    } finally {
      signal?.removeEventListener('abort', close);
      close();
    }
  }

  /** Yields what a task writes. The task waits while the reader does, and is cancelled if the reader leaves. */
  async *stream<Argument, Storage>(
    task: Task<Argument, void, Storage>,
    argument: NoInfer<Argument>,
    io: TaskIo,
  ): AsyncGenerator<Buffer> {
    const aborter = new LinkedController(io.signal);
    let resume = (): void => {};
    const output = new Readable({ objectMode: true, highWaterMark: 1, read: () => resume() });
    const write = (bytes: Uint8Array): Promise<void> =>
      new Promise((resolve) => {
        resume = resolve;
        if (output.push(asBuffer(bytes))) resolve();
      });
    const running = this.run(task, argument, { files: io.files, signal: aborter.signal, write }).then(
      () => output.push(null),
      (error: Error) => output.destroy(error),
    );
    try {
      yield* output as AsyncIterable<Buffer>;
    } finally {
      aborter.unlink();
      aborter.abort();
      await running;
    }
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }
}

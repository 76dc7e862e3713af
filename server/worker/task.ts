import { createBirpc, type BirpcReturn } from 'birpc';
import type { MessagePort } from 'node:worker_threads';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError, toFailure, type Failure } from '../../shared/errors.ts';

/** What a worker thread gives a task. `Storage` is the object database's view of a repository's stored files. */
export interface TaskContext<Storage> {
  storage: Storage;
  /** Passes on a piece of the task's output, and resolves when there is room for the next. */
  write: Host['write'];
  scratch: string;
  /** The bytes of memory that a job may use, its caches included. */
  reserved: number;
  slice: TimeSlice;
}

/** Work that takes too long for the event loop. Its argument and result are cloned between threads. */
export interface Task<Argument, Result, Storage> {
  name: string;
  run(argument: Argument, context: TaskContext<Storage>): Promise<Result>;
}

/** Declares a task, which must also be listed in worker-main.ts. */
export function defineTask<Argument, Result, Storage>(
  name: string,
  run: (argument: Argument, context: TaskContext<Storage>) => Promise<Result>,
): Task<Argument, Result, Storage> {
  return { name, run };
}

/** What a thread is given when it starts. */
export interface ThreadSetup {
  scratch: string;
  /** The memory of the node's page cache. */
  pageCache: SharedArrayBuffer;
  /** Only a fetch thread has this. */
  fetchCacheBytes?: number;
}

export interface TaskRequest {
  name: string;
  argument: unknown;
  /** The port on which the main thread offers a `Host`. The task is cancelled when it closes. */
  port: MessagePort;
  reserved: number;
}

export type TaskOutcome = { result: unknown; failure?: undefined } | { failure: Failure };

/** What a task can ask of the main thread, which owns the stores and sockets. */
export interface Host {
  get(name: string): Promise<Uint8Array>;
  put(name: string, bytes: Uint8Array): Promise<void>;
  locate(names: readonly string[]): Promise<{ path: string; key?: Uint8Array }[]>;
  write(bytes: Uint8Array): Promise<void>;
}

/** Every task ends with this, so it is made only once. */
export const CANCELLED = new DhtError('cancelled', 'the request was cancelled');

/** Offers `local` on the port and returns what the other end offers. Closing the port fails pending calls. */
export function connect<Remote extends object>(
  port: MessagePort,
  local: object,
): BirpcReturn<Remote, object> {
  const remote = createBirpc<Remote, object>(local, {
    post: (message) => port.postMessage(message),
    on: (listener) => void port.on('message', listener),
    // Structured cloning would drop an error's code, reason and data.
    serialize: (message: { e?: unknown }) => (message.e ? { ...message, e: toFailure(message.e) } : message),
    deserialize: (message: { e?: Failure }) =>
      message.e ? { ...message, e: DhtError.received(message.e) } : message,
    timeout: -1,
  });
  port.once('close', () => remote.$close(CANCELLED));
  return remote;
}

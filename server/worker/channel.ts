import type { MessagePort } from 'node:worker_threads';
import { createBirpc, type BirpcReturn } from 'birpc';
import { DhtError, toFailure, type Failure } from '../../shared/errors.ts';

/** What a task can ask of the main thread, which owns the stores and sockets. */
export interface Host {
  get(name: string): Promise<Uint8Array>;
  put(name: string, bytes: Uint8Array): Promise<void>;
  /** The next piece of the task's input, or undefined at its end. */
  pull(): Promise<Uint8Array | undefined>;
}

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
  port.once('close', () => remote.$close(new DhtError('cancelled', 'the request was cancelled')));
  return remote;
}

import { DhtError } from '../../shared/errors.ts';

const stopping = (): DhtError => new DhtError('agent-stopping', 'the agent is stopping; try again');

/** Tracks the work that the agent does for clients, so that `close` can abort it and wait for its clean-up. */
export class ClientTasks {
  /** Set by `close`, after which no task starts. */
  closed = false;
  private readonly tasks = new Map<AbortController, Promise<unknown>>();

  async perform<T>(aborter: AbortController, work: () => T | Promise<T>): Promise<T> {
    if (this.closed) throw stopping();
    const task = Promise.resolve().then(work);
    this.tasks.set(aborter, task);
    try {
      return await task;
    } finally {
      this.tasks.delete(aborter);
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    for (const aborter of this.tasks.keys()) aborter.abort(stopping());
    await Promise.allSettled(this.tasks.values());
  }
}

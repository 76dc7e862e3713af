import { once } from 'node:events';

/** Stops waiting for `promise`, which others may share, when `signal` aborts. */
export function abortable<T>(promise: Promise<T>, signal?: AbortSignal): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

export async function untilAborted(signal: AbortSignal): Promise<void> {
  if (!signal.aborted) await once(signal, 'abort');
}

/** A controller that also aborts when one of its parents does. Call `unlink` at the end, as a parent may live long. */
export class LinkedController extends AbortController {
  private readonly parents: AbortSignal[];

  constructor(...parents: (AbortSignal | undefined)[]) {
    super();
    this.parents = parents.filter((parent) => parent !== undefined);
    for (const parent of this.parents) parent.addEventListener('abort', this.follow);
    if (this.parents.some(({ aborted }) => aborted)) this.follow();
  }

  readonly unlink = (): void => {
    for (const parent of this.parents) parent.removeEventListener('abort', this.follow);
  };

  private readonly follow = (): void => this.abort(this.parents.find(({ aborted }) => aborted)?.reason);
}

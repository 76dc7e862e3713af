import { DhtError } from '../../shared/errors.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { abortable } from '../../shared/async/signals.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import type { Connection } from './connection.ts';
import { boundedAnswer } from '../git/limits.ts';
import { isRead } from './link.ts';

export interface RequestOptions {
  signal?: AbortSignal;
  /** The longest wait for the connection, and then for each frame. Without it only a dead socket ends the wait. */
  silenceMs?: number;
  /** Is given the node's progress lines. */
  onMessage?: (line: string) => void;
  onData?: (data: Buffer) => void;
}

export interface Answer {
  /** The last one that was not progress. */
  reply?: wire.Reply;
  /** From the request to the end of the answer, without the time to connect. */
  milliseconds: number;
}

/** The failure of an answer that lacks `what` it was asked for. */
export function endedBefore(what: string): DhtError {
  return new DhtError('malformed-answer', `the node ended its answer before ${what}`);
}

/**
 * Makes a call whose answer may be long, slow or empty, and waits for its end. A read goes to another node
 * if its own fails, unless `onData` has been given part of the answer.
 */
export function request(
  connection: Connection,
  request: wire.Request.$Properties,
  options: RequestOptions = {},
): Promise<Answer> {
  let repeatable = isRead(request);
  const onData = (data: Buffer): void => {
    repeatable = false;
    options.onData?.(data);
  };
  return connection.withFailover(
    () => converseOnce(connection, request, { ...options, onData }),
    () => repeatable,
  );
}

async function converseOnce(
  connection: Connection,
  request: wire.Request.$Properties,
  { signal, silenceMs, onMessage, onData }: RequestOptions,
): Promise<Answer> {
  signal?.throwIfAborted();
  const aborter = new AbortController();
  const abort = (): void => aborter.abort(signal?.reason);
  const giveUp = (): void =>
    aborter.abort(new DhtError('timed-out', `${withoutCredentials(connection.url)} does not answer`));
  const timer = silenceMs ? setTimeout(giveUp, silenceMs) : undefined;
  signal?.addEventListener('abort', abort);
  try {
    await abortable(connection.connect(), aborter.signal);
    const start = performance.now();
    const call = await connection.open(request, aborter.signal);
    let last: wire.Reply | undefined;
    for await (const { reply, data } of boundedAnswer(call)) {
      timer?.refresh();
      if (data) onData?.(data);
      else if (reply.progress) onMessage?.(reply.progress);
      else last = reply;
    }
    return { reply: last, milliseconds: performance.now() - start };
  } catch (error) {
    throw aborter.signal.aborted ? aborter.signal.reason : error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', abort);
    aborter.abort();
  }
}

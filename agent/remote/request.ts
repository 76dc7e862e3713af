import { abortable, LinkedController } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { boundedAnswer } from '../git/limits.ts';
import type { Connection } from './connection.ts';
import { isRead } from './node-client.ts';
import { lacksHome } from './region-choice.ts';

export interface RequestOptions {
  signal?: AbortSignal;
  /** The timeout for connecting, and then for each frame. Without it, only a dead socket ends the wait. */
  silenceMs?: number;
  /** Called with each of the node's progress lines. */
  onMessage?: (line: string, receivedBytes: number) => void;
  onData?: (data: Buffer) => void;
}

interface Answer {
  /** The last reply that was not progress. */
  reply?: wire.Reply;
  /** The time from the request to the end of the answer, without the time to connect. */
  milliseconds: number;
}

/** The error for an answer that lacks `what` the request asked for. */
export function endedBefore(what: string): DhtError {
  return new DhtError('malformed-answer', `the node ended its answer before ${what}`);
}

/**
 * Makes a call and waits for the end of its answer, which may be long, slow or empty. If the node fails, a read is
 * repeated on another node, unless `onData` has already received part of the answer. A write is repeated only if a
 * region has refused it for want of its home.
 */
export function request(
  connection: Connection,
  request: wire.Request.$Properties,
  options: RequestOptions = {},
): Promise<Answer> {
  let hasData = false;
  const onData = (data: Buffer): void => {
    hasData = true;
    options.onData?.(data);
  };
  const attempt = (): Promise<Answer> => requestOnce(connection, request, { ...options, onData });
  const mayPassElsewhere = (error: unknown): boolean => isRead(request) || lacksHome(error);
  return connection.withFailover(attempt, (error) => !hasData && mayPassElsewhere(error));
}

async function requestOnce(
  connection: Connection,
  request: wire.Request.$Properties,
  { signal, silenceMs = 0, onMessage, onData }: RequestOptions,
): Promise<Answer> {
  signal?.throwIfAborted();
  const aborter = new LinkedController(signal);
  const url = connection.displayUrl;
  const message = `${url} does not answer: timed out after ${silenceMs / 1000} s`;
  const timeOut = (): void =>
    aborter.abort(new DhtError('timed-out', message, { url, timeoutMs: silenceMs }));
  const timer = silenceMs ? setTimeout(timeOut, silenceMs) : undefined;
  try {
    await abortable(connection.connect(), aborter.signal);
    const start = performance.now();
    const call = await connection.open(request, aborter.signal);
    let last: wire.Reply | undefined;
    for await (const { reply, data } of boundedAnswer(call)) {
      timer?.refresh();
      if (data) onData?.(data);
      else if (reply.progress) onMessage?.(reply.progress, reply.receivedBytes);
      else last = reply;
    }
    return { reply: last, milliseconds: performance.now() - start };
  } catch (error) {
    throw aborter.signal.aborted ? aborter.signal.reason : error;
  } finally {
    clearTimeout(timer);
    aborter.unlink();
    aborter.abort();
  }
}

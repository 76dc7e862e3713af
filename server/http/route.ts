// What the routes of the HTTP front end have in common.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Range } from '../lfs/store.ts';
import type { Operation } from '../service/access/grants.ts';
import type { RequestContext } from '../service/request-context.ts';

/** Ids and packs compress far less than this, so only a short body may expand more. */
const MAX_GZIP_RATIO = 100;
const SHORT_BODY_BYTES = 2 * 1024 * 1024;

/** With these and `nosniff`, a browser runs nothing of an answer, and no other site can embed one. */
export const INERT_HEADERS = {
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'; sandbox",
  'Cross-Origin-Resource-Policy': 'same-origin',
};

/** A route that needs a token, or a host's consent. */
export interface Route {
  operation: Operation;
  method: 'GET' | 'HEAD' | 'POST' | 'PUT';
  /** Its first group, if it has any, is the repository's path. */
  url: RegExp;
  requestType?: string;
  responseType: string;
  serve(context: RequestContext, request: IncomingMessage, response: ServerResponse): Promise<unknown>;
}

/** The decompressed body of a request. */
export function requestBody(request: IncomingMessage): AsyncIterable<Buffer> {
  const encoding = printable(request.headers['content-encoding'] ?? 'identity');
  if (encoding === 'identity') return translateErrors(request);
  if (encoding === 'gzip' || encoding === 'x-gzip') return translateErrors(gunzipped(request));
  const message = `the content encoding "${encoding}" is unknown; use gzip`;
  throw new DhtError('unsupported-request', message, { encoding });
}

async function* gunzipped(request: IncomingMessage): AsyncGenerator<Buffer> {
  const gunzip = createGunzip();
  let length = 0;
  for await (const piece of pipeline(request, gunzip, () => {}) as AsyncIterable<Buffer>) {
    length += piece.length;
    if (length > SHORT_BODY_BYTES + MAX_GZIP_RATIO * gunzip.bytesWritten)
      throw new Error(`it expands more than ${MAX_GZIP_RATIO} times; send it without gzip`);
    yield piece;
  }
}

async function* translateErrors(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (cause) {
    const message = `the request's body is unreadable (${DhtError.from(cause).message})`;
    throw new DhtError('malformed-request', message, { cause });
  }
}

/** Aborted when the client disconnects. */
export function signalOf(response: ServerResponse): AbortSignal {
  const aborter = new AbortController();
  const abort = (): void => aborter.abort(new DhtError('client-left', 'the client left'));
  if (response.destroyed) abort();
  response.once('close', abort);
  return aborter.signal;
}

/** As HTTP allows, a header that is invalid or has several ranges is ignored. */
export function requestedRange(
  header: string | undefined,
  size: number,
  response: ServerResponse,
): Range | undefined {
  const [, first = '', last = ''] = /^bytes=(\d*)-(\d*)$/i.exec(header ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return undefined;
  const start = first ? Number(first) : Math.max(0, size - Number(last));
  if (start < size) return { start, end: first && last ? Math.min(size, Number(last) + 1) : size };
  response.setHeader('Content-Range', `bytes */${size}`);
  throw new DhtError('invalid-range', `the range is outside the object's ${size} bytes; ask for all of it`, {
    size,
  });
}

import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { ByteReader } from '../../shared/byte-reader.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { BAND_DATA, encodeBand, encodePackets, type Packet } from '../../shared/protocol/pkt-line.ts';

const KEEPALIVE_MS = 5000;
/** Ids and packs shrink far less than this, so only a short body may. */
const MAX_GZIP_RATIO = 100;
const SHORT_BODY_BYTES = 2 * 1024 * 1024;

/** One smart HTTP request and its response. */
export class Exchange {
  private readonly aborter = new AbortController();

  constructor(
    readonly request: IncomingMessage,
    private readonly response: ServerResponse,
  ) {
    response.once('close', () => this.aborter.abort(new DhtError('client-left', 'the client left')));
  }

  /** Aborted when the client leaves. */
  get signal(): AbortSignal {
    return this.aborter.signal;
  }

  get isVersion2(): boolean {
    return String(this.request.headers['git-protocol']).split(':').includes('version=2');
  }

  body(): ByteReader {
    const { request } = this;
    const encoding = request.headers['content-encoding'] ?? 'identity';
    if (encoding === 'identity') return new ByteReader(translateErrors(request));
    if (encoding !== 'gzip' && encoding !== 'x-gzip') {
      throw new DhtError(
        'unsupported-request',
        `the content encoding "${printable(encoding)}" is unknown; use gzip`,
      );
    }
    return new ByteReader(translateErrors(gunzipped(request)));
  }

  /** Resolves when the socket has room for more. */
  async write(parts: readonly Buffer[]): Promise<void> {
    const { response, signal } = this;
    signal.throwIfAborted();
    for (const part of parts) response.write(part);
    if (response.writableNeedDrain) await once(response, 'drain', { signal });
  }

  packets(packets: readonly Packet[]): Promise<void> {
    return this.write([encodePackets(packets)]);
  }

  /** Sends empty side-band packets while `work` runs, so that no proxy takes silence for death. */
  async keepingAlive<T>(work: Promise<T>): Promise<T> {
    const timer = setInterval(() => {
      if (this.request.complete) this.response.write(Buffer.concat(encodeBand(BAND_DATA, Buffer.alloc(0))));
    }, KEEPALIVE_MS);
    return work.finally(() => clearInterval(timer));
  }
}

async function* gunzipped(request: IncomingMessage): AsyncGenerator<Buffer> {
  const gunzip = createGunzip();
  let length = 0;
  for await (const piece of pipeline(request, gunzip, () => {}) as AsyncIterable<Buffer>) {
    length += piece.length;
    if (length > SHORT_BODY_BYTES + MAX_GZIP_RATIO * gunzip.bytesWritten)
      throw new DhtError('too-large', `it expands more than ${MAX_GZIP_RATIO} times; send it without gzip`);
    yield piece;
  }
}

async function* translateErrors(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (cause) {
    throw new DhtError(
      'malformed-request',
      `the request's body is unreadable (${DhtError.from(cause).message})`,
      {
        cause,
      },
    );
  }
}

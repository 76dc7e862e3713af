// Downloads the parts of a cached pack and of its index: several at a time, each with retries, and yields them in order.
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../shared/async/backoff.ts';
import { LinkedController } from '../../shared/async/signals.ts';
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { fromHex } from '../../shared/git/object.ts';
import { encodePackHeader, PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Connection } from '../remote/connection.ts';
import { request } from '../remote/request.ts';
import { hashOf, type ListedPack } from './listing.ts';

/** How many parts may be downloading or waiting for their reader. */
const WINDOW = 8;
/** With the back-off, these retries cover about 10 s without a node. */
const RETRIES = 6;
const SILENCE_MS = 300_000;
const IDS_PER_REQUEST = 32_768;

/** A request whose answer must have exactly `bytes` of data. */
interface Part {
  name: string;
  request: wire.Request.$Properties;
  bytes: number;
}

interface Answer {
  data: Buffer;
  reply?: wire.Reply;
}

/** Where to resume a download that has `bytes` of the file: after its last whole chunk. */
export function resumePoint({ chunkSizes }: ListedPack, bytes: number): { ordinal: number; offset: number } {
  let ordinal = 0;
  let offset = PACK_HEADER_BYTES;
  while (ordinal < chunkSizes.length && offset + chunkSizes[ordinal] <= bytes)
    offset += chunkSizes[ordinal++];
  return { ordinal, offset: ordinal > 0 ? offset : 0 };
}

/**
 * Yields a cached pack's file from chunk `first` on. `onEntries` is given each chunk, and where entries start in it.
 * With that, a node of the first release makes this fail with UNSUPPORTED.
 */
export async function* streamChunks(
  connection: Connection,
  { metadata, version, chunkSizes }: ListedPack,
  first: number,
  signal: AbortSignal,
  onEntries?: (chunk: Buffer, starts: Buffer) => void,
): AsyncGenerator<Buffer> {
  signal.throwIfAborted();
  const parts = chunkSizes.map((bytes, ordinal) => ({
    name: `chunk ${ordinal} of the cached pack`,
    request: { chunk: { packVersion: version, ordinal, entries: onEntries !== undefined } },
    bytes,
  }));
  if (first === 0) yield encodePackHeader(metadata.objects);
  for await (const { data, reply } of readInOrder(connection, parts.slice(first), signal)) {
    if (reply?.chunkEntries) onEntries?.(data, asBuffer(reply.chunkEntries.starts));
    else if (onEntries)
      throw new DhtError('unsupported-version', 'the node does not send the index of a pack; upgrade it');
    yield data;
  }
  yield fromHex(metadata.checksum);
}

/** Yields the node's list of a cached pack's ids, as a `PackIndexRequest` is answered. */
export async function* streamIds(
  connection: Connection,
  { metadata, version }: ListedPack,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const parts: Part[] = [];
  for (let start = 0; start < metadata.objects; start += IDS_PER_REQUEST) {
    const count = Math.min(IDS_PER_REQUEST, metadata.objects - start);
    parts.push({
      name: "a part of the cached pack's index",
      request: { packIndex: { packVersion: version, start, count } },
      bytes: count * (hashOf(metadata).length + 4),
    });
  }
  for await (const { data } of readInOrder(connection, parts, signal)) yield data;
}

async function* readInOrder(
  connection: Connection,
  parts: Part[],
  signal: AbortSignal,
): AsyncGenerator<Answer> {
  const aborter = new LinkedController(signal);
  setMaxListeners(2 * WINDOW, aborter.signal);
  try {
    const window: Promise<Answer>[] = [];
    for (let next = 0; next < parts.length || window.length > 0;) {
      while (next < parts.length && window.length < WINDOW) {
        const answer = readPart(connection, parts[next++], aborter.signal);
        // A failure is thrown below, when the answer is awaited.
        answer.catch(() => {});
        window.push(answer);
      }
      yield await window.shift()!;
    }
  } finally {
    aborter.unlink();
    aborter.abort();
  }
}

async function readPart(connection: Connection, part: Part, signal: AbortSignal): Promise<Answer> {
  const wrongSize = (): DhtError =>
    new DhtError('damaged-cached-pack', `${part.name} is not of the size that the node listed`);
  const read = async (): Promise<Answer> => {
    const data = Buffer.allocUnsafe(part.bytes);
    let missing = data.length;
    const onData = (piece: Buffer): void => {
      if (piece.length > missing) throw wrongSize();
      missing -= piece.copy(data, data.length - missing);
    };
    const { reply } = await request(connection, part.request, { signal, onData, silenceMs: SILENCE_MS });
    if (missing > 0) throw wrongSize();
    return { data, reply };
  };
  const backoff = new Backoff(500, 4000);
  for (let retries = 0; ; retries++) {
    try {
      return await read();
    } catch (error) {
      if (signal.aborted || !hasCode(error, 'UNAVAILABLE') || retries === RETRIES) throw error;
      await sleep(backoff.next(), undefined, { signal });
    }
  }
}

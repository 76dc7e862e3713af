import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../shared/async/backoff.ts';
import { LinkedController } from '../../shared/async/signals.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { fromHex } from '../../shared/git/object.ts';
import { encodePackHeader, PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { Connection } from '../remote/connection.ts';
import { request } from '../remote/request.ts';
import type { ListedPack } from './listing.ts';

/** How many chunks may be downloading or waiting for git. */
const WINDOW = 8;
/** With the back-off, these retries cover about 10 s without a node. */
const RETRIES = 6;
const SILENCE_MS = 300_000;

/** Where to resume a download that has `bytes` of the file: after its last whole chunk. */
export function resumePoint({ chunkSizes }: ListedPack, bytes: number): { ordinal: number; offset: number } {
  let ordinal = 0;
  let offset = PACK_HEADER_BYTES;
  while (ordinal < chunkSizes.length && offset + chunkSizes[ordinal] <= bytes)
    offset += chunkSizes[ordinal++];
  return { ordinal, offset: ordinal > 0 ? offset : 0 };
}

/** Yields a cached pack's file in order from chunk `first` on, while it downloads the next chunks. */
export async function* streamChunks(
  connection: Connection,
  pack: ListedPack,
  first: number,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  signal.throwIfAborted();
  const aborter = new LinkedController(signal);
  setMaxListeners(2 * WINDOW, aborter.signal);
  try {
    if (first === 0) yield encodePackHeader(pack.metadata.objects);
    const window: Promise<Buffer>[] = [];
    for (let next = first; next < pack.chunkSizes.length || window.length > 0;) {
      while (next < pack.chunkSizes.length && window.length < WINDOW) {
        const chunk = readChunk(connection, pack, next++, aborter.signal);
        // A failure is thrown below, when the chunk is awaited.
        chunk.catch(() => {});
        window.push(chunk);
      }
      yield await window.shift()!;
    }
    yield fromHex(pack.metadata.checksum);
  } finally {
    aborter.unlink();
    aborter.abort();
  }
}

async function readChunk(
  connection: Connection,
  { version, chunkSizes }: ListedPack,
  ordinal: number,
  signal: AbortSignal,
): Promise<Buffer> {
  const problem = `chunk ${ordinal} of the cached pack is not of the size that the node listed`;
  const wrongSize = (): DhtError => new DhtError('damaged-cached-pack', problem);
  const read = async (): Promise<Buffer> => {
    const chunk = Buffer.allocUnsafe(chunkSizes[ordinal]);
    let missing = chunk.length;
    const onData = (data: Buffer): void => {
      if (data.length > missing) throw wrongSize();
      missing -= data.copy(chunk, chunk.length - missing);
    };
    const options = { signal, onData, silenceMs: SILENCE_MS };
    await request(connection, { chunk: { packVersion: version, ordinal } }, options);
    if (missing > 0) throw wrongSize();
    return chunk;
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

// The content of a file, which need not fit in memory.
import { pipeline, Readable, type Transform } from 'node:stream';
import { createInflate } from 'node:zlib';
import type { Pieces } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { MAX_ENTRY_HEADER_BYTES } from '../../shared/pack/entry.ts';
import { MIB } from '../limits.ts';
import type { Read } from './read.ts';

export const PIECE_BYTES = 128 * 1024;
/** A larger blob is inflated as it is sent, unless it is stored as a delta. */
const MAX_LOADED_BYTES = 256 * 1024;
/** A stream holds the entry's first chunk, and a few pieces. */
const STREAM_BYTES = 2 * MIB;
/** Git looks this far for a NUL. */
const SNIFFED_BYTES = 8000;

export interface Content {
  size: number;
  /** All of it, if it is in memory. It must not be changed. */
  data?: Buffer;
  /** Each call starts again. */
  pieces(): Pieces;
}

export function inMemory(data: Buffer): Content {
  function* pieces(): Generator<Buffer> {
    for (let at = 0; at < data.length; at += PIECE_BYTES) yield data.subarray(at, at + PIECE_BYTES);
  }
  return { size: data.length, data, pieces };
}

/** The caller releases `heldBytes` when it is done with the content. */
export async function openBlob(read: Read, blob: Position): Promise<{ content: Content; heldBytes: number }> {
  const { reader } = read.objects;
  const size = await reader.size(blob);
  const isStreamed =
    size > MAX_LOADED_BYTES && (await reader.entry(blob, MAX_ENTRY_HEADER_BYTES)).base === undefined;
  // A delta is built from a base of about its own size.
  const heldBytes = isStreamed ? STREAM_BYTES : size > MAX_LOADED_BYTES ? 2 * size : size;
  read.hold(heldBytes);
  if (read.due) await read.pause();
  const content = isStreamed
    ? { size, pieces: () => inflated(read, blob, size) }
    : inMemory((await reader.read(blob)).data);
  return { content, heldBytes };
}

async function* inflated(read: Read, blob: Position, size: number): AsyncGenerator<Buffer> {
  const { header, bytes, fragments, pack } = await read.objects.reader.entry(blob);
  async function* deflated(): AsyncGenerator<Buffer> {
    yield bytes.subarray(header.length);
    yield* pack.stream(fragments);
  }
  let length = 0;
  try {
    for await (const piece of through(deflated(), createInflate({ chunkSize: PIECE_BYTES }))) {
      length += piece.length;
      if (length > size) break;
      if (read.due) await read.pause();
      yield piece;
    }
  } catch (error) {
    if (!hasCode(error, 'Z_DATA_ERROR') && !hasCode(error, 'Z_BUF_ERROR')) throw error;
    length = -1;
  }
  if (length === size) return;
  const id = read.objects.id(blob);
  throw new DhtError('damaged-stored-data', `the stored object ${id} is damaged`, { id });
}

/** Passes bytes through one of zlib's streams, which work outside the event loop. It ends only after `source` has. */
export async function* through(source: Pieces, transform: Transform): AsyncGenerator<Buffer> {
  const input = Readable.from(source, { objectMode: false });
  const closed = new Promise((resolve) => input.once('close', resolve));
  try {
    yield* pipeline(input, transform, () => {}) as AsyncIterable<Buffer>;
  } finally {
    input.destroy();
    await closed;
  }
}

/** Yields the bytes from `start` up to `end`. A stored file is compressed, so those before them are read too. */
export async function* rangeOf(content: Content, start: number, end: number): AsyncGenerator<Buffer> {
  let at = 0;
  for await (const piece of content.pieces()) {
    if (at + piece.length > start) yield piece.subarray(Math.max(0, start - at), end - at);
    at += piece.length;
    if (at >= end && end < content.size) return;
  }
}

export async function loadContent(content: Content): Promise<Buffer> {
  if (content.data) return content.data;
  const pieces = [];
  for await (const piece of content.pieces()) pieces.push(piece);
  return Buffer.concat(pieces);
}

/** Whether git's diff takes a file that starts with these bytes for binary. */
export function isBinary(start: Buffer): boolean {
  return start.subarray(0, SNIFFED_BYTES).includes(0);
}

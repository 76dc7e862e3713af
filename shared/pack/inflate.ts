import { inflateSync } from 'node:zlib';
import { Z_BUF_ERROR, Z_NO_FLUSH, Z_OK, Z_STREAM_END, zlibInflate, zlibInflateInit, ZStream } from 'pako';
import type { ByteReader } from '../bytes.ts';
import { DhtError, hasCode } from '../errors.ts';
import { reusedInflater, type InflateInto } from './zlib-handle.ts';

const PIECE_BYTES = 256 * 1024;

export interface Inflated {
  data: Buffer;
  /** Bytes of input that the stream took. */
  consumed: number;
}

function wrongSize(size: number): DhtError {
  return new DhtError('damaged-pack', `an entry does not inflate to the ${size} bytes it declares`);
}

function damaged(reason: string): DhtError {
  return new DhtError('damaged-pack', `an entry's compressed data is damaged (${reason})`);
}

/** Enough for what any sensible compressor makes of `size` bytes. */
export function likelyDeflatedBytes(size: number): number {
  return size + Math.floor(size / 8) + 64;
}

/** Inflates through Node's public interface, which works in every version. */
export const inflateWithNewStream: InflateInto = (input, output) => {
  const options = { info: true, chunkSize: Math.max(64, output.length), maxOutputLength: output.length };
  const { buffer, engine } = inflateSync(input, options) as unknown as {
    buffer: Buffer;
    engine: { bytesWritten: number };
  };
  return { produced: buffer.copy(output), consumed: engine.bytesWritten };
};

let fastest: InflateInto | undefined;

/** Inflates the stream at the start of `input` to exactly `size` bytes. Undefined if `input` ends first. */
export function inflatePrefix(
  input: Uint8Array,
  size: number,
  inflate = (fastest ??= reusedInflater() ?? inflateWithNewStream),
): Inflated | undefined {
  // The spare byte shows a stream that is too long.
  const output = Buffer.allocUnsafe(size + 1);
  let result;
  try {
    result = inflate(input, output);
  } catch (error) {
    if (hasCode(error, 'Z_BUF_ERROR')) return undefined;
    throw hasCode(error, 'ERR_BUFFER_TOO_LARGE') ? wrongSize(size) : damaged(DhtError.from(error).message);
  }
  if (result.produced !== size) throw wrongSize(size);
  return { data: output.subarray(0, size), consumed: result.consumed };
}

export function inflateEntry(input: Uint8Array, size: number): Buffer {
  const inflated = inflatePrefix(input, size);
  if (!inflated) throw damaged('it ends early');
  return inflated.data;
}

/**
 * Inflates a stream of any length in constant memory. `used` is given the input as it is consumed.
 * Each piece is overwritten by the next.
 */
export async function* inflatePieces(
  input: ByteReader,
  size: number,
  used: (deflated: Buffer) => void,
): AsyncGenerator<Buffer> {
  const stream = new ZStream();
  const output = Buffer.alloc(PIECE_BYTES);
  zlibInflateInit(stream);
  let total = 0;
  for (let status: number = Z_OK; status !== Z_STREAM_END;) {
    if (!(await input.fill(1))) throw new DhtError('damaged-pack', 'the pack is truncated');
    stream.input = input.buffered;
    stream.next_in = 0;
    stream.avail_in = input.buffered.length;
    stream.output = output;
    stream.next_out = 0;
    stream.avail_out = output.length;
    status = zlibInflate(stream, Z_NO_FLUSH);
    if (status !== Z_OK && status !== Z_STREAM_END && status !== Z_BUF_ERROR) throw damaged(stream.msg);
    used(input.take(stream.next_in));
    total += stream.next_out;
    if (total > size) break;
    yield output.subarray(0, stream.next_out);
  }
  if (total !== size) throw wrongSize(size);
}

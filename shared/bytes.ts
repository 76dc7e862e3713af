/**
 * Bytes held in a string, one character per byte. Ref names and paths are bytes in Git, and in this
 * form they need no encoding, work as map keys, and `<` orders them as Git does.
 */
export type ByteString = string;

/** Bytes that need not be in memory. A range must lie within them. */
export interface ByteSource {
  readonly length: number;
  subarray(start: number, end: number): Buffer;
}

export const PIECE_BYTES = 1024 * 1024;

export function* piecesOf(source: ByteSource, start = 0, end = source.length): Generator<Buffer> {
  for (let at = start; at < end; at += PIECE_BYTES)
    yield source.subarray(at, Math.min(end, at + PIECE_BYTES));
}

/** A Buffer over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function toByteString(bytes: Uint8Array): ByteString {
  return asBuffer(bytes).toString('latin1');
}

export function fromByteString(bytes: ByteString): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** The UTF-8 bytes of text that a user typed. */
export function encodeText(text: string): ByteString {
  return Buffer.from(text, 'utf8').toString('latin1');
}

/** Reads bytes as UTF-8. Invalid sequences are lost, so the result is for display only. */
export function decodeText(bytes: ByteString): string {
  return fromByteString(bytes).toString('utf8');
}

/** Escapes control and bidirectional characters, so that text cannot control a terminal or forge a line. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** A name or path as it should appear in a message. */
export function shown(bytes: ByteString): string {
  return printable(decodeText(bytes));
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Counts the equal bytes of `one` from `oneAt` and `other` from `otherAt`, up to `limit`. */
export function commonLength(
  one: DataView,
  oneAt: number,
  other: DataView,
  otherAt: number,
  limit = 2 ** 30,
): number {
  const max = Math.min(limit, one.byteLength - oneAt, other.byteLength - otherAt);
  let length = 0;
  // This compares eight bytes at a time, as doubles. It stops at NaN and at 0, which equals -0 with other bytes.
  for (; length + 8 <= max; length += 8) {
    const value = one.getFloat64(oneAt + length, true);
    if (value !== other.getFloat64(otherAt + length, true) || value === 0) break;
  }
  while (length + 4 <= max && one.getInt32(oneAt + length, true) === other.getInt32(otherAt + length, true))
    length += 4;
  while (length < max && one.getUint8(oneAt + length) === other.getUint8(otherAt + length)) length++;
  return length;
}

/** Look-ahead over a stream of buffers. It pulls from the stream only when asked for more. */
export class ByteReader {
  /** The bytes that have been read from the stream and not consumed yet. */
  buffered: Buffer = Buffer.alloc(0);
  private readonly source: AsyncIterator<Buffer, unknown> | Iterator<Buffer, unknown>;

  constructor(source: Pieces) {
    this.source = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  }

  /** Buffers at least `length` bytes. Returns false if the stream ends first. */
  async fill(length: number): Promise<boolean> {
    let total = this.buffered.length;
    if (total >= length) return true;
    const parts = total > 0 ? [this.buffered] : [];
    while (total < length) {
      const next = await this.source.next();
      if (next.done) break;
      parts.push(next.value);
      total += next.value.length;
    }
    this.buffered = parts.length === 1 ? parts[0] : Buffer.concat(parts, total);
    return total >= length;
  }

  /** Consumes buffered bytes. */
  take(length: number): Buffer {
    const taken = this.buffered.subarray(0, length);
    this.buffered = this.buffered.subarray(length);
    return taken;
  }

  /** Yields the remaining bytes. Leaving the loop early does not close the stream. */
  async *rest(): AsyncGenerator<Buffer> {
    while (await this.fill(1)) yield this.take(this.buffered.length);
  }

  /** Ends the stream without reading the rest. */
  close(): void {
    Promise.resolve(this.source.return?.()).catch(() => {});
  }

  async discardRest(): Promise<void> {
    while (await this.fill(1)) this.take(this.buffered.length);
  }
}

/** A stream of bytes, which may already be in memory. */
export type Pieces = Iterable<Buffer> | AsyncIterable<Buffer>;

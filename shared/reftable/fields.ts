import type { ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { isObjectId, type HashAlgorithm, type ObjectId } from '../git/object.ts';

export function damaged(what: string, cause?: unknown): DhtError {
  return new DhtError('damaged-reftable', `reftable is damaged: ${what}`, { cause });
}

export function unwritable(what: string): DhtError {
  return new DhtError('invalid-store-request', `cannot write reftable: ${what}`);
}

/** Reads the fields of records, and never past `end`. */
export class FieldReader {
  constructor(
    private readonly bytes: Buffer,
    public position: number,
    readonly end: number,
  ) {}

  /** Steps over `length` bytes and returns where they start. */
  skip(length: number): number {
    const start = this.position;
    if (length > this.end - start) throw damaged('a record runs past the end of its block');
    this.position += length;
    return start;
  }

  /** The encoding that packs use for the base of an offset delta. */
  varint(): number {
    let value = -1;
    let byte: number;
    do {
      byte = this.bytes[this.skip(1)] ?? 0;
      value = (value + 1) * 128 + (byte & 0x7f);
      if (value > Number.MAX_SAFE_INTEGER) throw damaged('a number is too large');
    } while (byte & 0x80);
    return value;
  }

  int16(): number {
    return this.bytes.readInt16BE(this.skip(2));
  }

  raw(length: number): ByteString {
    return this.bytes.toString('latin1', this.skip(length), this.position);
  }

  /** Bytes preceded by their count. */
  string(): ByteString {
    return this.raw(this.varint());
  }

  id(hash: HashAlgorithm): ObjectId {
    return this.bytes.toString('hex', this.skip(hash.length), this.position);
  }
}

/** Appends fields to a buffer that grows. */
export class FieldWriter {
  private bytes = Buffer.allocUnsafe(1024);
  private used = 0;

  get length(): number {
    return this.used;
  }

  truncate(length: number): void {
    this.used = length;
  }

  /** What was written from `start` on. Valid until the next write. */
  view(start: number): Buffer {
    return this.bytes.subarray(start, this.used);
  }

  varint(value: number): void {
    let length = 1;
    for (let rest = value; rest >= 128; rest = Math.floor(rest / 128) - 1) length++;
    const start = this.reserve(length);
    for (let at = length - 1, rest = value; at >= 0; at--, rest = Math.floor(rest / 128) - 1) {
      this.bytes[start + at] = (rest % 128) | (at === length - 1 ? 0 : 0x80);
    }
  }

  uint(value: number, length: number): void {
    const start = this.reserve(length);
    this.bytes.writeUIntBE(value, start, length);
  }

  int16(value: number): void {
    this.uint(value & 0xffff, 2);
  }

  /** Writes `text`, leaving out its first `from` bytes. */
  raw(text: ByteString, from = 0): void {
    let at = this.reserve(text.length - from);
    for (let i = from; i < text.length; i++) {
      const byte = text.charCodeAt(i);
      if (byte > 0xff) throw unwritable('text must be encoded as bytes first');
      this.bytes[at++] = byte;
    }
  }

  string(text: ByteString): void {
    this.varint(text.length);
    this.raw(text);
  }

  id(id: ObjectId, hash: HashAlgorithm): void {
    if (!isObjectId(id, hash)) throw unwritable(`${JSON.stringify(id)} is not a ${hash.name} object id`);
    const start = this.reserve(hash.length);
    this.bytes.write(id, start, 'hex');
  }

  append(bytes: Buffer): void {
    const start = this.reserve(bytes.length);
    bytes.copy(this.bytes, start);
  }

  /** A copy with memory of its own, so that keeping it keeps nothing else alive. */
  toBuffer(): Buffer {
    return Buffer.alloc(this.used, this.view(0));
  }

  private reserve(length: number): number {
    const start = this.used;
    this.used += length;
    if (this.used > this.bytes.length) {
      const larger = Buffer.allocUnsafe(this.used * 2);
      this.bytes.copy(larger, 0, 0, start);
      this.bytes = larger;
    }
    return start;
  }
}

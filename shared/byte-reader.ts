/** Look-ahead over a stream of buffers. It pulls from the stream only when asked for more. */
export class ByteReader {
  /** The bytes that have been read from the stream and not consumed yet. */
  buffered: Buffer = Buffer.alloc(0);
  private readonly source: AsyncIterator<Buffer, unknown> | Iterator<Buffer, unknown>;

  constructor(source: AsyncIterable<Buffer> | Iterable<Buffer>) {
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

  async discardRest(): Promise<void> {
    while (await this.fill(1)) this.take(this.buffered.length);
  }
}

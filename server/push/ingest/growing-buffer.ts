/** A buffer to append to. Its capacity doubles as needed up to `maxReserved`, and beyond that grows only to fit. */
export class GrowingBuffer {
  /** Setting it to 0 empties the buffer and keeps its capacity. */
  length = 0;
  private buffer = Buffer.alloc(0);

  constructor(private readonly maxReserved = Infinity) {}

  append(bytes: Buffer): void {
    const end = this.length + bytes.length;
    if (end > this.buffer.length) {
      const grown = Buffer.allocUnsafe(Math.max(end, Math.min(this.maxReserved, 2 * end)));
      this.buffer.copy(grown, 0, 0, this.length);
      this.buffer = grown;
    }
    this.buffer.set(bytes, this.length);
    this.length = end;
  }

  subarray(start: number, end: number): Buffer {
    return this.buffer.subarray(start, Math.min(end, this.length));
  }

  /** Frees the memory. */
  close(): void {
    this.buffer = Buffer.alloc(0);
    this.length = 0;
  }
}

/** Bytes that are appended in memory. Its room doubles, but not past `most` until more than that is appended. */
export class GrowingBuffer {
  /** Setting it to 0 empties the buffer and keeps the room. */
  length = 0;
  private room = Buffer.alloc(0);

  constructor(private readonly most = Infinity) {}

  append(bytes: Buffer): void {
    const end = this.length + bytes.length;
    if (end > this.room.length) {
      const grown = Buffer.allocUnsafe(Math.max(end, Math.min(this.most, 2 * end)));
      this.room.copy(grown, 0, 0, this.length);
      this.room = grown;
    }
    this.room.set(bytes, this.length);
    this.length = end;
  }

  subarray(start: number, end: number): Buffer {
    return this.room.subarray(start, Math.min(end, this.length));
  }

  /** Frees the room. */
  close(): void {
    this.room = Buffer.alloc(0);
    this.length = 0;
  }
}

/** Node pools smaller buffers itself. */
const MIN_BYTES = 4096;
const MAX_FREE_BYTES = 16 * 1024 * 1024;

/** Reuses buffers. A history inflates to gigabytes, and allocating memory for each object costs more than filling it. */
export class BufferPool {
  /** The free buffers of `2 ** n` bytes are at index n. */
  private readonly free: Buffer[][] = [];
  private readonly inUse = new Map<object, Buffer>();
  private freeBytes = 0;

  readonly take = (length: number): Buffer => {
    if (length < MIN_BYTES) return Buffer.allocUnsafe(length);
    const power = 32 - Math.clz32(length - 1);
    let whole = this.free[power]?.pop();
    if (whole) this.freeBytes -= whole.length;
    else whole = Buffer.allocUnsafeSlow(2 ** power);
    const part = whole.subarray(0, length);
    this.inUse.set(part, whole);
    return part;
  };

  /** Nothing may read `part` afterwards. A buffer that is not from `take` is ignored. */
  release(part: object): void {
    const whole = this.inUse.get(part);
    if (!whole) return;
    this.inUse.delete(part);
    if (this.freeBytes + whole.length > MAX_FREE_BYTES) return;
    this.freeBytes += whole.length;
    (this.free[31 - Math.clz32(whole.length)] ??= []).push(whole);
  }
}

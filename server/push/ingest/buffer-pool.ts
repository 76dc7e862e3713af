/** Node pools smaller buffers itself. */
const MIN_BYTES = 4096;
const FREE_BYTES = 16 * 1024 * 1024;

/** Lends buffers. A history inflates to gigabytes, and new memory for each object costs more than filling it. */
export class BufferPool {
  /** By the power of two that is their size. */
  private readonly free: Buffer[][] = [];
  private readonly lent = new Map<object, Buffer>();
  private freeBytes = 0;

  readonly take = (length: number): Buffer => {
    if (length < MIN_BYTES) return Buffer.allocUnsafe(length);
    const power = 32 - Math.clz32(length - 1);
    let whole = this.free[power]?.pop();
    if (whole) this.freeBytes -= whole.length;
    else whole = Buffer.allocUnsafeSlow(2 ** power);
    const part = whole.subarray(0, length);
    this.lent.set(part, whole);
    return part;
  };

  /** Nothing may read `part` afterwards. What `take` did not give is ignored. */
  giveBack(part: object): void {
    const whole = this.lent.get(part);
    if (!whole) return;
    this.lent.delete(part);
    if (this.freeBytes + whole.length > FREE_BYTES) return;
    this.freeBytes += whole.length;
    (this.free[31 - Math.clz32(whole.length)] ??= []).push(whole);
  }
}

import type { EntryNumber } from './pushed-pack.ts';

/** Setting zlib up takes longer than inflating this much. */
const MAX_DELTA_BYTES = 2048;
const MAX_BYTES = 96 * 1024 * 1024;

/** Keeps a pack's small deltas as the scan inflated them, so that they need not be read and inflated again. */
export class SmallDeltas {
  private bytes = Buffer.alloc(0);
  /** Where each entry's bytes start, and then where the last one's end. One that is not kept has none. */
  private readonly starts = [0];

  /** Is called for each entry in turn. It holds no more than was `received`, whatever that inflates to. */
  add(delta: Buffer | undefined, received: number): void {
    let end = this.starts[this.starts.length - 1];
    if (delta && delta.length <= MAX_DELTA_BYTES && end + delta.length <= Math.min(MAX_BYTES, received)) {
      if (end + delta.length > this.bytes.length) {
        const grown = Buffer.allocUnsafe(Math.min(MAX_BYTES, 2 * (end + delta.length)));
        this.bytes.copy(grown);
        this.bytes = grown;
      }
      this.bytes.set(delta, end);
      end += delta.length;
    }
    this.starts.push(end);
  }

  get(entry: EntryNumber): Buffer | undefined {
    const { starts } = this;
    return starts[entry] < starts[entry + 1]
      ? this.bytes.subarray(starts[entry], starts[entry + 1])
      : undefined;
  }
}

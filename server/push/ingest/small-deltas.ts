import { GrowingBuffer } from './growing-buffer.ts';
import type { EntryNumber } from './pushed-pack.ts';

/** Setting zlib up takes longer than inflating this much. */
const MAX_DELTA_BYTES = 2048;
const MAX_BYTES = 96 * 1024 * 1024;

/** Keeps a pack's small deltas as the scan inflated them, so that they need not be read and inflated again. */
export class SmallDeltas {
  private readonly bytes = new GrowingBuffer(MAX_BYTES);
  /** Where each entry's bytes start, and then where the last one's end. One that is not kept has none. */
  private readonly starts = [0];

  /** Is called for each entry in turn. It holds no more than was `received`, whatever that inflates to. */
  add(delta: Buffer | undefined, received: number): void {
    const { bytes } = this;
    const most = Math.min(MAX_DELTA_BYTES, Math.min(MAX_BYTES, received) - bytes.length);
    if (delta && delta.length <= most) bytes.append(delta);
    this.starts.push(bytes.length);
  }

  get(entry: EntryNumber): Buffer | undefined {
    const { starts } = this;
    return starts[entry] < starts[entry + 1]
      ? this.bytes.subarray(starts[entry], starts[entry + 1])
      : undefined;
  }
}

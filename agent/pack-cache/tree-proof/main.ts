// The entry point of a TreeCheckProcess. It exits with status 0 only if the pack's trees are safe.
import { fstatSync, openSync, readFileSync, readSync } from 'node:fs';
import type { ByteSource } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { entryOffsets } from '../../../shared/pack/index-file.ts';
import { TreeChecker } from './proof.ts';
import type { TreeCheckMessage } from './prover.ts';

const WINDOW_BYTES = 1024 * 1024;

/** A file that is still being written. Forward reads are buffered; a read of an earlier delta base is not. */
class GrowingFile implements ByteSource {
  length = 0;
  private window: Buffer = Buffer.alloc(0);
  private windowStart = 0;

  constructor(private readonly descriptor: number) {}

  updateLength(): void {
    this.length = fstatSync(this.descriptor).size;
  }

  subarray(start: number, end: number): Buffer {
    if (start < this.windowStart) return this.read(start, end);
    if (end > this.windowStart + this.window.length) {
      this.window = this.read(start, Math.min(this.length, Math.max(end, start + WINDOW_BYTES)));
      this.windowStart = start;
    }
    return this.window.subarray(start - this.windowStart, end - this.windowStart);
  }

  private read(start: number, end: number): Buffer {
    const bytes = Buffer.allocUnsafe(end - start);
    return bytes.subarray(0, readSync(this.descriptor, bytes, 0, bytes.length, start));
  }
}

process.on('uncaughtException', (error) => {
  process.stderr.write(DhtError.from(error).message, () => process.exit(1));
  process.removeAllListeners('message');
});
process.exitCode = 1;

const [path, idLength] = [process.argv[2], Number(process.argv[3])];
const file = new GrowingFile(openSync(path, 'r'));
const checker = new TreeChecker(file, idLength);
process.on('message', ({ index }: TreeCheckMessage) => {
  file.updateLength();
  if (index === undefined) return checker.advance();
  checker.conclude(entryOffsets(readFileSync(index), idLength));
  process.exit(0);
});

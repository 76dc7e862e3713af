import { printable } from '../../shared/bytes.ts';
import { size } from '../../shared/format.ts';
import type { Progress } from '../client/api.ts';

/** Runs `work` with a function that shows progress, one line for each phase, if `visible`. */
export async function withProgress<T>(
  work: (onProgress: (progress: Progress) => void) => Promise<T>,
  visible = process.stderr.isTTY,
): Promise<T> {
  let current: string | undefined;
  let width = 0;
  try {
    return await work(({ phase, done = 0, total, bytes }) => {
      if (!visible) return;
      if (current !== undefined && current !== phase) {
        process.stderr.write('\n');
        width = 0;
      }
      current = phase;
      const share = total ? `: ${Math.floor((100 * done) / total)}% (${done}/${total})` : '';
      const line = printable(phase + share + (bytes ? `, ${size(bytes)}` : ''));
      process.stderr.write(`\r${line.padEnd(width)}`);
      width = line.length;
    });
  } finally {
    if (current !== undefined) process.stderr.write('\n');
  }
}

// Writes to the terminal. Text from a server may hold control characters, so all of it is escaped.
import { printable } from '../../shared/bytes.ts';
import { size } from '../../shared/format.ts';
import type { Progress } from '../client/api.ts';

export function print(...lines: string[]): void {
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value));
}

export function note(message: string): void {
  process.stderr.write(`${message.split('\n').map(printable).join('\n  ')}\n`);
}

/** Reports an error, and makes the command fail when it ends. */
export function fail(message: string): void {
  note(`error: ${message}`);
  process.exitCode = 1;
}

/** Runs `work` with a callback that, if `visible`, shows one line of progress for each phase. */
export async function withProgress<T>(
  work: (onProgress: (progress: Progress) => void) => Promise<T>,
  visible = process.stderr.isTTY,
): Promise<T> {
  let lastPhase: string | undefined;
  let width = 0;
  try {
    return await work(({ phase, done = 0, total, bytes, detail }) => {
      if (!visible) return;
      if (lastPhase !== undefined && lastPhase !== phase) {
        process.stderr.write('\n');
        width = 0;
      }
      lastPhase = phase;
      const percentage = total ? `: ${Math.floor((100 * done) / total)}% (${done}/${total})` : '';
      const line = printable(
        phase + (detail ? `: ${detail}` : percentage) + (bytes ? `, ${size(bytes)}` : ''),
      );
      process.stderr.write(`\r${line.padEnd(width)}`);
      width = line.length;
    });
  } finally {
    if (lastPhase !== undefined) process.stderr.write('\n');
  }
}

/** Pads the cells of each row so that they line up. */
export function columns(rows: string[][]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  );
}

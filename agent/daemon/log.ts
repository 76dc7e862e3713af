import { appendFileSync, renameSync, statSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { printable } from '../../shared/bytes.ts';

const MAX_LINE = 4000;

/** A text log that keeps at most two files of `maxBytes`. */
export class Log {
  constructor(
    private readonly path: string,
    private readonly echo?: Writable,
    private readonly maxBytes = 1024 * 1024,
  ) {}

  write(message: string): void {
    const line = `${new Date().toISOString()} ${printable(message.slice(0, MAX_LINE))}\n`;
    this.echo?.write(line);
    try {
      const size = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
      if (size > 0 && size + Buffer.byteLength(line) > this.maxBytes) renameSync(this.path, `${this.path}.1`);
      appendFileSync(this.path, line, { mode: 0o600 });
    } catch {
      // A full disk must not stop the agent, and there is nowhere else to report it.
    }
  }

  error(error: unknown): void {
    const text = error instanceof Error ? (error.stack ?? error.message) : String(error);
    for (const line of text.split('\n')) this.write(line);
  }
}

import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** Holds a pushed pack until it is checked and cut. All is written before anything is read. */
export interface Spool {
  append(bytes: Buffer): void;
  read(start: number, end: number): Buffer;
  close(): void;
}

export function memorySpool(): Spool {
  let parts: Buffer[] = [];
  return {
    append: (bytes) => void parts.push(bytes),
    read(start, end) {
      if (parts.length > 1) parts = [Buffer.concat(parts)];
      return parts[0].subarray(start, end);
    },
    close: () => void (parts = []),
  };
}

/** It blocks, so it is for worker threads. The file has no name, so a crash leaves nothing behind. */
export function fileSpool(directory: string): Spool {
  const path = join(directory, `${randomUUID()}.pack`);
  const file = openSync(path, 'ax+', 0o600);
  unlinkSync(path);
  return {
    append: (bytes) => writeFileSync(file, bytes),
    read(start, end) {
      const bytes = Buffer.allocUnsafe(end - start);
      for (let filled = 0; filled < bytes.length;) {
        const count = readSync(file, bytes, filled, bytes.length - filled, start + filled);
        if (count === 0) throw new Error('the spool file is shorter than what was written to it');
        filled += count;
      }
      return bytes;
    },
    close: () => closeSync(file),
  };
}

import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

/** The size of all files below `folder`. */
export function bytesIn(folder: string) {
  const files = readdirSync(folder, { recursive: true }).map((name) =>
    statSync(join(folder, name), { throwIfNoEntry: false }),
  );
  return files.reduce((sum, file) => sum + (file?.isFile() ? file.size : 0), 0);
}

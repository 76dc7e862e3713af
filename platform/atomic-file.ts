// Replaces a file so that a reader, or a crash, finds either the old content or the new.
import { renameSync, writeFileSync } from 'node:fs';
import { rename, writeFile } from 'node:fs/promises';

interface AtomicWriteOptions {
  mode?: number;
  /** Syncs the content to the disk before the rename, so that it also survives a power failure. */
  flush?: boolean;
  /** Where the content is written first. Writers that may run at the same time each need their own. */
  temporary?: string;
}

export async function writeAtomically(
  path: string,
  content: Parameters<typeof writeFile>[1],
  { temporary = `${path}.new`, ...options }: AtomicWriteOptions = {},
): Promise<void> {
  await writeFile(temporary, content, options);
  await rename(temporary, path);
}

export function writeAtomicallySync(
  path: string,
  content: string | Uint8Array,
  { temporary = `${path}.new`, ...options }: AtomicWriteOptions = {},
): void {
  writeFileSync(temporary, content, options);
  renameSync(temporary, path);
}

// Replaces a file so that a reader, or a crash, finds either the old content or the new.
import { constants, renameSync, writeFileSync } from 'node:fs';
import { open, rename } from 'node:fs/promises';
import { system } from './system.ts';

const { O_CREAT, O_DSYNC, O_TRUNC, O_WRONLY } = constants;

interface AtomicWriteOptions {
  mode?: number;
  /** Syncs the content to the disk before the rename, so that it also survives a power failure. */
  flush?: boolean;
  /** Where the content is written first. Writers that may run at the same time each need their own. */
  temporary?: string;
}

export async function writeAtomically(
  path: string,
  content: string | Uint8Array,
  { temporary = `${path}.new`, mode, flush }: AtomicWriteOptions = {},
): Promise<void> {
  const bytes = typeof content === 'string' ? Buffer.from(content) : content;
  // Syncing as part of the write saves a call.
  const synced = flush && system.hasDurableWrites && bytes.length > 0;
  const file = await open(temporary, O_WRONLY | O_CREAT | O_TRUNC | (synced ? O_DSYNC : 0), mode);
  try {
    for (let at = 0; at < bytes.length;) at += (await file.write(bytes, at)).bytesWritten;
    if (flush && !synced) await file.sync();
  } finally {
    await file.close();
  }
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

import { rm } from 'node:fs/promises';

/** Removes a folder or file, if it exists. On Windows a virus scanner may hold one of its files for a moment. */
export function removeFolder(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 5 });
}

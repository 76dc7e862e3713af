// Reads and writes the JSON files in the agent's home, which only the user may read.
import { mkdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { writeAtomicallySync } from '../../platform/atomic-file.ts';

/** Returns undefined unless `text` is a JSON object. The caller checks the fields. */
export function parseJson<T = Record<string, unknown>>(text = ''): Partial<T> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return value && typeof value === 'object' ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Returns undefined also if the file is absent or unreadable. */
export function readJson<T = Record<string, unknown>>(path: string): Partial<T> | undefined {
  try {
    return parseJson(readFileSync(path, 'utf8'));
  } catch {
    return undefined;
  }
}

/** Replaces the file, durably unless `flush` is false. */
export function writeJson(path: string, value: object, flush = true): void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  writeAtomicallySync(path, `${JSON.stringify(value)}\n`, { mode: 0o600, flush });
}

/** Replaces a file whose loss does no harm, and returns whether that worked. */
export function tryWriteJson(path: string, value: object): boolean {
  try {
    writeJson(path, value, false);
    return true;
  } catch {
    return false;
  }
}

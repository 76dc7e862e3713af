import { readFileSync } from 'node:fs';
import { writeAtomicallySync } from '../../platform/atomic-file.ts';

/** Returns undefined if the file is absent, unreadable or not a JSON object. */
export function readJson(path: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(readFileSync(path, 'utf8'));
    return value && typeof value === 'object' ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

/** Replaces the file durably. Only the user may read it. */
export function writeJson(path: string, value: object): void {
  writeAtomicallySync(path, `${JSON.stringify(value)}\n`, { mode: 0o600, flush: true });
}

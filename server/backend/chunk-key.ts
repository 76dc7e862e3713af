import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ByteRange } from './chunk-store.ts';

const MAX_KEY_LENGTH = 512;
/** No dot at either end: that rules out `.` and `..`, and Windows drops a final one. */
const PART = /^(?!\.)[a-z0-9.-]{1,200}(?<!\.)$/;
const WINDOWS_DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/;

/** Whether every engine, on every system, can store a blob under `key`. */
export function isChunkKey(key: string): boolean {
  return key.length <= MAX_KEY_LENGTH && key.split('/').every((p) => PART.test(p) && !WINDOWS_DEVICE.test(p));
}

export function checkChunkKey(key: string): void {
  if (isChunkKey(key)) return;
  throw new DhtError(
    'invalid-store-request',
    `"${printable(key)}" is not a chunk key: use portable file names of a-z, 0-9, "." and "-", joined by "/"`,
  );
}

export function checkRange({ offset, length }: ByteRange): void {
  if ([offset, length].every((bound) => Number.isSafeInteger(bound) && bound >= 0)) return;
  throw new DhtError(
    'invalid-store-request',
    `offset ${offset} and length ${length} must be whole and not negative`,
  );
}

import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Transaction } from './metadata-store.ts';

export const MAX_KEY_BYTES = 1900;

/** Refuses what some engine could not store, so that all engines accept the same keys. */
export function checkMetadataKey(key: string): void {
  if (key !== '' && Buffer.byteLength(key) <= MAX_KEY_BYTES && !/\p{Surrogate}/u.test(key)) return;
  throw new DhtError(
    'invalid-store-request',
    `"${printable(key.slice(0, 80))}" is not a metadata key: use 1 to ${MAX_KEY_BYTES} bytes of UTF-8`,
  );
}

export function checkTransaction(transaction: Transaction): void {
  for (const { key } of transaction.expect) checkMetadataKey(key);
  const written = new Set<string>();
  for (const key of [...(transaction.put ?? []).map((put) => put.key), ...(transaction.delete ?? [])]) {
    checkMetadataKey(key);
    if (written.has(key))
      throw new DhtError('invalid-store-request', `a transaction writes "${printable(key)}" twice`);
    written.add(key);
  }
}

export function checkTimeToLive(seconds: number): void {
  if (Number.isInteger(seconds) && seconds >= 1 && seconds <= 86_400) return;
  throw new DhtError('invalid-store-request', `a lease lasts 1 to 86400 whole seconds, not ${seconds}`);
}

// Records that hold a secret which a node must read again, such as a private key. With a keyring they are encrypted.
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Keyring } from './keyring.ts';
import type { Entry } from './metadata-store.ts';
import { decodeEntry, decodeRecord, encodeRecord, stored, type Decoder } from './records.ts';

/** Every sealed record has a key below this, so that a copy can encrypt them all with the destination's keys. */
export const SEALED = 'sealed/';

/** Returns the value to store under `key` for an encoded record. */
export function seal(keyring: Keyring | undefined, key: string, record: Uint8Array): Uint8Array {
  return encodeRecord(
    stored.Sealed,
    keyring ? { encrypted: keyring.encrypt(key, record) } : { clear: record },
  );
}

/** Returns the encoded record that `seal` was given. */
export function unseal(keyring: Keyring | undefined, key: string, value: Uint8Array): Uint8Array {
  const { clear, encrypted } = decodeRecord(stored.Sealed, value, `the record ${key}`);
  if (encrypted.length === 0) return clear;
  if (!keyring)
    throw new DhtError('keys-required', `the record ${key} is encrypted; give its keys with --keys`);
  return keyring.decrypt(key, asBuffer(encrypted), 'record');
}

export function decodeSealed<T>(type: Decoder<T>, keyring: Keyring | undefined, entry: Entry): T {
  return decodeEntry(type, { ...entry, value: asBuffer(unseal(keyring, entry.key, entry.value)) });
}

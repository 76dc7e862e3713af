// Moves a record that may hold a secret between stores that have different keys.
import { asBuffer } from '../../shared/bytes.ts';
import type { Stores } from '../backend/installation.ts';
import { seal, SEALED, unseal } from '../backend/sealed.ts';
import { MIRRORS, SettingsStore } from '../mirror/records.ts';

export type SecretStores = Pick<Stores, 'meta' | 'keyring'>;

/** The value as stores without keys would hold it. */
export function withSecretsInTheClear(stores: SecretStores, key: string, value: Uint8Array): Uint8Array {
  if (key.startsWith(SEALED)) return seal(undefined, key, unseal(stores.keyring, key, value));
  if (!key.startsWith(MIRRORS)) return value;
  const settings = new SettingsStore(stores).decode({ key, value: asBuffer(value) });
  return new SettingsStore({ meta: stores.meta }).encode(key, settings);
}

export function withSecretsEncrypted(stores: SecretStores, key: string, clear: Uint8Array): Uint8Array {
  if (key.startsWith(SEALED)) return seal(stores.keyring, key, unseal(undefined, key, clear));
  if (!key.startsWith(MIRRORS)) return clear;
  const settings = new SettingsStore(stores);
  return settings.encode(key, settings.decode({ key, value: asBuffer(clear) }));
}

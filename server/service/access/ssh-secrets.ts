// What all nodes of an installation share in order to serve SSH.
import { randomBytes } from 'node:crypto';
import type { Stores } from '../../backend/installation.ts';
import { encodeRecord, stored } from '../../backend/records.ts';
import { decodeSealed, seal, SEALED } from '../../backend/sealed.ts';

const KEY = `${SEALED}ssh`;

type SecretStores = Pick<Stores, 'meta' | 'keyring'>;

export interface SshSecrets {
  /** The private host key, as the text of a key file. */
  hostKey: string;
  /** Signs the tokens that `git-lfs-authenticate` gives out. */
  lfsSecret: Uint8Array;
}

export async function readSshSecrets({ meta, keyring }: SecretStores): Promise<SshSecrets | undefined> {
  const entry = await meta.get(KEY);
  return entry && decodeSealed(stored.SshSecrets, keyring, entry);
}

/** Of several nodes that start together, one stores its host key, and the others use that. */
export async function ensureSshSecrets(stores: SecretStores, makeHostKey: () => string): Promise<SshSecrets> {
  for (;;) {
    const secrets = await readSshSecrets(stores);
    if (secrets) return secrets;
    await stores.meta.transact({
      expect: [{ key: KEY, revision: 0 }],
      put: [entryFor(stores, makeHostKey())],
    });
  }
}

/** Replaces both secrets, since whoever could read one could read the other. */
export async function replaceSshSecrets(stores: SecretStores, hostKey: string): Promise<void> {
  await stores.meta.transact({ expect: [], put: [entryFor(stores, hostKey)] });
}

function entryFor({ keyring }: SecretStores, hostKey: string): { key: string; value: Uint8Array } {
  const record = encodeRecord(stored.SshSecrets, { hostKey, lfsSecret: randomBytes(32) });
  return { key: KEY, value: seal(keyring, KEY, record) };
}

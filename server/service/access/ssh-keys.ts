// The public keys that may sign in over SSH.
import { createHash } from 'node:crypto';
import { DhtError } from '../../../shared/errors.ts';
import type { Entry, MetadataStore } from '../../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding, unixTime } from '../../backend/records.ts';
import { requireRootRegion } from '../../regions/records.ts';
import type { Credential } from './caller.ts';
import { ACCESS_MARK } from './tokens.ts';

export const SSH_KEYS = 'keys/';

export interface SshKey extends Credential {
  /** In SSH's wire format, which is what the base64 in a `.pub` file holds. */
  publicKey: Uint8Array;
  comment: string;
  grants: string[];
  /** Unix seconds. */
  created: number;
}

export type NewSshKey = Pick<SshKey, 'name' | 'publicKey' | 'comment' | 'grants' | 'expires'>;

/** An id follows from the key, so that a sign-in needs one read. */
export function keyId(publicKey: Uint8Array): string {
  return createHash('sha256').update(publicKey).digest('hex').slice(0, 12);
}

/** The fingerprint as `ssh-keygen -l` prints it. */
export function fingerprint(publicKey: Uint8Array): string {
  return `SHA256:${createHash('sha256').update(publicKey).digest('base64').replace(/=+$/, '')}`;
}

/** Adds all of the keys or none. A key has one holder, because SSH says who signs in by nothing else. */
export async function addKeys(meta: MetadataStore, keys: readonly NewSshKey[]): Promise<void> {
  await requireRootRegion(meta);
  const put = keys.map((key) => ({
    key: SSH_KEYS + keyId(key.publicKey),
    value: encodeRecord(stored.SshKey, { ...key, created: unixTime() }),
  }));
  const expect = put.map(({ key }) => ({ key, revision: 0 }));
  while (!(await meta.transact({ expect, put: [...put, ACCESS_MARK] }))) {
    for (const { key } of put) {
      const entry = await meta.get(key);
      if (!entry) continue;
      const { id, name } = decodeKey(entry);
      const advice = `to change it, run "key revoke ${id}" first`;
      throw new DhtError('key-exists', `that key is already the key ${id}, of ${name}`, { id, advice });
    }
  }
}

export async function listKeys(meta: MetadataStore): Promise<SshKey[]> {
  const keys: SshKey[] = [];
  for await (const entry of meta.scan(SSH_KEYS)) keys.push(decodeKey(entry));
  return keys.sort((a, b) => a.created - b.created);
}

/** `given` is the key's id or its fingerprint. */
export async function revokeKey(meta: MetadataStore, given: string): Promise<SshKey> {
  await requireRootRegion(meta);
  const digest = /^SHA256:([\w+/]{43})$/.exec(given)?.[1];
  const id = digest ? Buffer.from(digest, 'base64').toString('hex', 0, 6) : given;
  if (!/^[0-9a-f]{12}$/.test(id))
    throw new DhtError('invalid-argument', 'give the id or the fingerprint of a key; "key list" shows them');
  const entry = await meta.get(SSH_KEYS + id);
  if (!entry) throw new DhtError('key-not-found', `there is no key ${given}; "key list" shows them`, { id });
  await meta.transact({ expect: [], put: [ACCESS_MARK], delete: [entry.key] });
  return decodeKey(entry);
}

/** A record that cannot be read becomes a key that nobody has, so that it can still be listed and revoked. */
export function decodeKey(entry: Entry): SshKey {
  const record = tryDecoding(() => decodeEntry(stored.SshKey, entry));
  const { name, publicKey, comment, grants, created, expires } =
    record instanceof DhtError
      ? new stored.SshKey({ name: `(${record.message})`, publicKey: Buffer.alloc(0) })
      : record;
  const id = entry.key.slice(SSH_KEYS.length);
  return {
    kind: 'SSH key',
    id,
    name,
    publicKey,
    comment,
    grants,
    created,
    expires,
    audited: { credential: 'ssh-key' },
  };
}

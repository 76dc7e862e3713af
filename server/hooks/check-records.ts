// The endpoints of a repository's push checks. The manifest has their ids, and a sealed record has the rest of each.
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { encodeRecord, stored, tryDecoding } from '../backend/records.ts';
import { decodeSealed, seal, SEALED } from '../backend/sealed.ts';

export const PUSH_CHECKS = `${SEALED}push-checks/`;

export interface CheckSettings {
  /** The URL, with its credentials if it has any. */
  endpoint: string;
  secret: string;
  timeoutSeconds: number;
  /** The cluster's URL as the admin reached it, without a slash at the end. */
  rootUrl: string;
}

export type StoredCheck = { id: string } & (
  (CheckSettings & { revision: number; problem?: undefined }) | { problem: string }
);

/** A record is written before the manifest names it, and deleted after the manifest has stopped doing so. */
export class CheckRecords {
  constructor(private readonly stores: Pick<Stores, 'meta' | 'keyring'>) {}

  /** A record that is missing or cannot be decoded gives a check with a `problem`. */
  async read(repositoryId: string, id: string): Promise<StoredCheck> {
    const { meta, keyring } = this.stores;
    const key = keyOf(repositoryId, id);
    const entry = await meta.get(key);
    if (!entry) return { id, problem: 'its record is missing' };
    const record = tryDecoding(() => decodeSealed(stored.PushCheck, keyring, entry));
    if (record instanceof DhtError) return { id, problem: record.message };
    const { endpoint, secret, timeoutSeconds, rootUrl } = record;
    return { id, endpoint, secret, timeoutSeconds, rootUrl, revision: entry.revision };
  }

  readAll(repositoryId: string, ids: readonly string[]): Promise<StoredCheck[]> {
    return Promise.all(ids.map((id) => this.read(repositoryId, id)));
  }

  /** Fails unless the record is at `revision`, which is 0 for a new one. */
  async write(repositoryId: string, id: string, settings: CheckSettings, revision: number): Promise<void> {
    const { meta, keyring } = this.stores;
    const key = keyOf(repositoryId, id);
    const value = seal(keyring, key, encodeRecord(stored.PushCheck, settings));
    if (await meta.transact({ expect: [{ key, revision }], put: [{ key, value }] })) return;
    throw new DhtError('repository-changed', 'the push check was changed meanwhile; try again');
  }

  async delete(repositoryId: string, id: string): Promise<void> {
    await this.stores.meta.transact({ expect: [], delete: [keyOf(repositoryId, id)] });
  }
}

/** Deletes all of a deleted repository's records, also those that its manifest did not name. */
export async function deleteCheckRecords(meta: MetadataStore, repositoryId: string): Promise<void> {
  const keys = [];
  for await (const { key } of meta.scan(keyOf(repositoryId, ''))) keys.push(key);
  for (const key of keys) await meta.transact({ expect: [], delete: [key] });
}

function keyOf(repositoryId: string, id: string): string {
  return `${PUSH_CHECKS}${repositoryId}/${id}`;
}

// The records that only a repository's home has: its LFS locks, webhooks, push checks and mirror settings.
import { KEYS_PER_TRANSACTION, type MetadataStore } from '../backend/metadata-store.ts';
import { PUSH_CHECKS } from '../hooks/check-records.ts';
import { CURSORS, WEBHOOKS } from '../hooks/webhooks/records.ts';
import { LFS_LOCKS, LFS_OBJECTS } from '../lfs/records.ts';
import { withSecretsEncrypted, withSecretsInTheClear, type SecretStores } from '../maintenance/secrets.ts';
import { MIRRORS, SYNCS } from '../mirror/records.ts';

/** Each is followed by the repository's id. A hook's cursor comes before the record whose change starts its sender. */
const HOME_RECORDS = [LFS_LOCKS, PUSH_CHECKS, CURSORS, WEBHOOKS, SYNCS, MIRRORS];
/** Each region has its own id for a repository, so between regions a key has this in its place. */
const ANY_ID = '*';

export interface PortableRecord {
  key: string;
  /** Its secrets are in the clear, because each region has its own keys. */
  value: Uint8Array;
}

/** The id of the repository to which a key belongs, if it is that of such a record or of an LFS object. */
export function ownerOf(key: string): string | undefined {
  const prefix = [...HOME_RECORDS, LFS_OBJECTS].find((each) => key.startsWith(each));
  return prefix && key.slice(prefix.length).split(/[/.]/)[0];
}

export async function* exportHomeRecords(stores: SecretStores, id: string): AsyncGenerator<PortableRecord> {
  for (const prefix of HOME_RECORDS)
    for await (const { key, value } of stores.meta.scan(prefix + id))
      yield {
        key: prefix + ANY_ID + key.slice((prefix + id).length),
        value: withSecretsInTheClear(stores, key, value),
      };
}

/** Replaces all of a repository's records. They have no effect until this region is its home. */
export async function importHomeRecords(
  stores: SecretStores,
  id: string,
  records: PortableRecord[],
): Promise<void> {
  await deleteHomeRecords(stores.meta, id);
  const put = records.flatMap((record) => {
    const prefix = HOME_RECORDS.find((each) => record.key.startsWith(each + ANY_ID));
    const key = prefix && prefix + id + record.key.slice((prefix + ANY_ID).length);
    return key ? [{ key, value: withSecretsEncrypted(stores, key, record.value) }] : [];
  });
  while (put.length > 0) await stores.meta.transact({ expect: [], put: put.splice(0, KEYS_PER_TRANSACTION) });
}

export async function deleteHomeRecords(meta: MetadataStore, id: string): Promise<void> {
  const keys = [];
  for (const prefix of HOME_RECORDS) for await (const { key } of meta.scan(prefix + id)) keys.push(key);
  while (keys.length > 0) await meta.transact({ expect: [], delete: keys.splice(0, KEYS_PER_TRANSACTION) });
}

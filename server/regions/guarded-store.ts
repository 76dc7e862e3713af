import type { MetadataStore, Transaction } from '../backend/metadata-store.ts';
import { decodeManifest, manifestKey, type Manifest } from '../repository/manifest.ts';
import { Retries } from '../repository/retries.ts';
import { ownerOf } from './home-records.ts';

/**
 * A metadata store in which a repository's records change only while its manifest passes `check`, which throws otherwise.
 * A move freezes the manifest before it copies the records, so no change that was acknowledged is left behind.
 */
export function guardedStore(meta: MetadataStore, check: (manifest: Manifest) => void): MetadataStore {
  async function transact(transaction: Transaction): Promise<number | undefined> {
    const { put = [], delete: deleted = [] } = transaction;
    const id = [...put.map((entry) => entry.key), ...deleted].map(ownerOf).find(Boolean);
    if (!id) return meta.transact(transaction);
    const key = manifestKey(id);
    let entry = await meta.get(key);
    for (const retries = new Retries(); ; await retries.wait()) {
      if (entry) check(decodeManifest(entry.value, id));
      const revision = entry?.revision ?? 0;
      const result = await meta.transact({
        ...transaction,
        expect: [...transaction.expect, { key, revision }],
      });
      if (result !== undefined) return result;
      entry = await meta.get(key);
      // If the manifest is the same, it is one of the caller's own expectations that has failed.
      if ((entry?.revision ?? 0) === revision) return undefined;
    }
  }

  return {
    engine: meta.engine,
    get: (key) => meta.get(key),
    scan: (prefix, limit) => meta.scan(prefix, limit),
    watch: (key, changed) => meta.watch(key, changed),
    lease: (seconds) => meta.lease(seconds),
    close: () => meta.close(),
    transact,
  };
}

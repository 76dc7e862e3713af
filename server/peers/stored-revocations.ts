// A region's copy of its authority's revocations. The stored value is a RevocationList, or empty.
import { fingerprint, Revocations } from '../../shared/identity/certificate.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { unixTime } from '../backend/records.ts';

/** A node makes this key at its first start, so its presence shows that the store belongs to the federation. */
export function revocationsKey(authority: Uint8Array): string {
  return `peers/revocations/${fingerprint(authority)}`;
}

/** Adds the entries of `list` to the stored ones, and returns the union. */
export async function storeRevocations(
  meta: MetadataStore,
  authority: Uint8Array,
  list: Uint8Array,
): Promise<Revocations> {
  const key = revocationsKey(authority);
  for (;;) {
    const entry = await meta.get(key);
    const union = new Revocations(authority);
    if (entry) union.merge(entry.value, unixTime());
    if (union.merge(list, unixTime()).length === 0 && entry) return union;
    const expect = [{ key, revision: entry?.revision ?? 0 }];
    if (await meta.transact({ expect, put: [{ key, value: union.bytes }] })) return union;
  }
}

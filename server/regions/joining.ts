import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored } from '../backend/records.ts';
import type { PeerSettings } from '../peers/overlay.ts';
import { FEDERATION_KEY } from './records.ts';
import type { RegionSettings } from './settings.ts';
import type { AccessKeys } from './shared-state.ts';

/** Ties the stores to the certificate's region, unless they are tied already. Resolves to their generation. */
export async function joinStores(
  { meta, access }: { meta: MetadataStore; access: AccessKeys },
  { region, rootRegion }: PeerSettings,
  { replacesAccess, replacesStores }: RegionSettings,
): Promise<number> {
  for (;;) {
    const entry = await meta.get(FEDERATION_KEY);
    const known = entry && decodeEntry(stored.Federation, entry);
    if (known) requireSameRegion(known, region, rootRegion);
    if (known && (known.generation > 0 || !replacesStores)) return known.generation;
    if (!known && region !== rootRegion && !replacesAccess && !replacesStores)
      await refuseOwnAccess(meta, access, rootRegion);
    const generation = replacesStores ? Date.now() : 0;
    const value = encodeRecord(stored.Federation, { ...known, region, rootRegion, generation });
    const expect = [{ key: FEDERATION_KEY, revision: entry?.revision ?? 0 }];
    if (await meta.transact({ expect, put: [{ key: FEDERATION_KEY, value }] })) return generation;
  }
}

/** The authority may change. Another federation with the same names knows other stores, and so refuses these. */
function requireSameRegion(known: stored.Federation, region: string, rootRegion: string): void {
  if (known.region === region && known.rootRegion === rootRegion) return;
  const owner =
    known.region === region
      ? `a federation whose root is ${known.rootRegion}, not ${rootRegion}`
      : `the region ${known.region}, not to ${region}`;
  throw new DhtError('invalid-certificate', `these stores belong to ${owner}`, {
    advice: 'give a certificate that says the same, or "git-dht-node copy" them to new ones',
  });
}

async function refuseOwnAccess(
  meta: MetadataStore,
  { prefixes }: AccessKeys,
  rootRegion: string,
): Promise<void> {
  for (const prefix of prefixes)
    for await (const { key } of meta.scan(prefix, 1))
      throw new DhtError('invalid-setting', 'these stores have tokens, keys or OIDC rules of their own', {
        key,
        advice: `joining replaces them with those of the region ${rootRegion}, so make the ones you need there and add --replace-access; for a restored backup, add --replace-stores`,
      });
}

// A mirror's settings and the result of its last sync, which are kept beside its manifest.
import type { MetadataStore } from '../backend/metadata-store.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';
import type { Repository } from '../repository/repository.ts';

export const MIRRORS = 'mirrors/';
export const SYNCS = 'syncs/';

/** The repository must have been read before. */
export async function readSettings(
  meta: MetadataStore,
  { knownId }: Repository,
): Promise<stored.Mirror | undefined> {
  const entry = knownId === undefined ? undefined : await meta.get(MIRRORS + knownId);
  return entry && decodeRecord(stored.Mirror, entry.value, "a mirror's settings");
}

export async function lastSync(meta: MetadataStore, repository: Repository): Promise<stored.MirrorSync> {
  const entry = await meta.get(SYNCS + (await repository.id()));
  return entry
    ? decodeRecord(stored.MirrorSync, entry.value, "a mirror's last sync")
    : new stored.MirrorSync();
}

/** `started` is when the upstream was asked, in Unix seconds. Without a problem, the mirror was in sync at that time. */
export async function recordSync(
  meta: MetadataStore,
  repository: Repository,
  started: number,
  problem = '',
): Promise<void> {
  const synced = problem ? (await lastSync(meta, repository)).synced : started;
  const value = stored.MirrorSync.encode({ format: FORMAT, synced, problem }).finish();
  await meta.transact({ expect: [], put: [{ key: SYNCS + (await repository.id()), value }] });
}

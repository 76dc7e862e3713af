import { ago } from '../../shared/format.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';

export const MIRRORS = 'mirrors/';
export const SYNCS = 'syncs/';

/** Only after the repository has been read. */
export async function readSettings({ services, knownId }: Repository): Promise<stored.Mirror | undefined> {
  const entry = knownId === undefined ? undefined : await services.meta.get(MIRRORS + knownId);
  return entry && decodeRecord(stored.Mirror, entry.value, "a mirror's settings");
}

export async function mirrorState(
  repository: Repository,
  { manifest }: Snapshot,
): Promise<wire.MirrorState.$Properties | undefined> {
  if (!manifest.upstream) return undefined;
  const { synced, problem } = await lastSync(repository);
  return { upstream: manifest.upstream, synced, problem };
}

/** A line for whoever fetches from a mirror that is out of touch, or nothing. */
export async function staleness(repository: Repository, snapshot: Snapshot): Promise<string> {
  const { synced, problem } = (await mirrorState(repository, snapshot)) ?? {};
  if (!problem) return '';
  return `warning: this mirror ${synced ? `was last in sync ${ago(synced * 1000)}` : 'has never been in sync'}: ${problem}\n`;
}

/** `started` is when the upstream was asked, in Unix seconds. Without a problem, the mirror was then level with it. */
export async function recordSync(repository: Repository, started: number, problem: string): Promise<void> {
  const synced = problem ? (await lastSync(repository)).synced : started;
  const value = stored.MirrorSync.encode({ format: FORMAT, synced, problem }).finish();
  await repository.services.meta.transact({
    expect: [],
    put: [{ key: SYNCS + (await repository.id()), value }],
  });
}

async function lastSync(repository: Repository): Promise<stored.MirrorSync> {
  const entry = await repository.services.meta.get(SYNCS + (await repository.id()));
  return entry
    ? decodeRecord(stored.MirrorSync, entry.value, "a mirror's last sync")
    : new stored.MirrorSync();
}

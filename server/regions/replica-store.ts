// How a replica's manifest is created, replaced and deleted in its region's metadata store.
import type { Logger } from 'pino';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { hashAlgorithm } from '../../shared/git/object.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import type { DeletedRepositoryCleaner } from '../maintenance/sweep.ts';
import { deleteRepository, renameRepository } from '../repository/catalog.ts';
import type { Manifest } from '../repository/manifest.ts';
import { findName } from '../repository/name-index.ts';
import type { Repositories, Repository } from '../repository/repository.ts';
import { Retries } from '../repository/retries.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Links } from './links.ts';
import { keyOf, REPLICAS } from './records.ts';
import { setAside } from './set-aside.ts';
import type { SharedState } from './shared-state.ts';

export interface StoreDependencies {
  meta: MetadataStore;
  repositories: Repositories;
  cleaner: DeletedRepositoryCleaner;
  links: Links;
  state: SharedState;
  log: Logger;
  stopping: AbortSignal;
}

/** Orders the manifests of one epoch, in the form that a replica stores. */
export function isNewer(one: Manifest, other: Manifest): boolean {
  return other.homeRevision === 0 || (one.term - other.term || one.homeRevision - other.homeRevision) > 0;
}

/**
 * Makes sure that the region has a replica, perhaps an empty one, which `target` can replace. `before` is what it had
 * before the home was asked. Resolves to undefined if it has since got something else, which may be newer than the answer.
 */
export async function prepareReplica(
  dependencies: StoreDependencies,
  target: Manifest,
  before: Snapshot | undefined,
): Promise<{ repository: Repository; snapshot: Snapshot } | undefined> {
  const { repositories, state } = dependencies;
  const { name, epoch, home, term, pinned, homeSweepEpoch } = target;
  const fence = state.fences.get(name);
  if (fence && term < fence.term) return undefined;
  for (const retries = new Retries(); ; await retries.wait()) {
    const { repository, snapshot } = await repositories.find(name);
    if (!snapshot) {
      const empty = repository.emptySnapshot(hashAlgorithm(target.objectFormat));
      await repository.replace(empty, { ...empty.manifest, epoch, home, term, pinned, homeSweepEpoch });
      continue;
    }
    const { manifest } = snapshot;
    if (!manifest.home) return undefined;
    if (manifest.epoch === epoch) return { repository, snapshot };
    if (manifest.epoch !== before?.manifest.epoch) return undefined;
    // A home that was promoted by force, or restored from a backup, may lack pushes that this replica has.
    const kept = fence && manifest.term < fence.term ? fence.version : target.version;
    if (manifest.term < term && manifest.version > kept) await setAside(dependencies, manifest);
    else await deleteReplica(dependencies, manifest);
  }
}

/** Stores a manifest whose files are all there, unless the replica has a newer one or has become a home. */
export async function install(repository: Repository, target: Manifest): Promise<void> {
  for (const retries = new Retries(); ; await retries.wait()) {
    const base = await repository.find();
    if (!base?.manifest.home || base.manifest.epoch !== target.epoch || !isNewer(target, base.manifest))
      return;
    const { sweepEpoch, fencedEpoch, needsSweep, term, homeSweepEpoch, packs, retired } = base.manifest;
    const hasSwept = term !== target.term || homeSweepEpoch !== target.homeSweepEpoch;
    const own = { sweepEpoch, fencedEpoch, needsSweep: needsSweep || hasSwept };
    // A retired pack only lets running downloads finish, so none is copied.
    const had = new Set([...packs, ...retired].map(({ index, bitmaps }) => index + bitmaps));
    const kept = target.retired.filter(({ index, bitmaps }) => had.has(index + bitmaps));
    if (await repository.replace(base, { ...target, ...own, retired: kept })) return;
  }
}

/** The home no longer has a repository with the replica's name. A replica follows a rename, so that it is not copied again. */
export async function removeReplica(
  dependencies: StoreDependencies,
  seen: Manifest,
  newName: string,
): Promise<void> {
  const { meta } = dependencies;
  const record = await meta.get(keyOf(REPLICAS, seen.name));
  if (newName && record && !(await findName(meta, newName))) {
    // A term belongs to a name.
    const prepare = (manifest: Manifest): Manifest => ({ ...requireSame(manifest, seen), term: 0 });
    await renameRepository(meta, seen.name, newName, prepare).catch(ignoreRaces);
    await meta.transact({ expect: [], put: [{ key: keyOf(REPLICAS, newName), value: record.value }] });
  }
  await deleteReplica(dependencies, seen);
  await deleteRecord(dependencies, seen.name);
}

/** Frees the name at once, unless the replica has been promoted or replaced. Its files go when no request reads them. */
export async function deleteReplica(
  { meta, cleaner, stopping }: StoreDependencies,
  seen: Manifest,
  check?: (manifest: Manifest) => void,
): Promise<void> {
  const id = (await findName(meta, seen.name))?.id;
  await deleteRepository(meta, seen.name, (manifest) => {
    requireSame(manifest, seen);
    check?.(manifest);
  }).catch(ignoreRaces);
  // If this fails, the periodic round deletes the files.
  if (id) cleaner.eraseSoon(id, stopping).catch(() => {});
}

/** Deletes the record of a name that has no replica. */
export async function deleteRecord({ meta, repositories }: StoreDependencies, name: string): Promise<void> {
  const entry = await meta.get(keyOf(REPLICAS, name));
  if (entry && !(await repositories.find(name)).snapshot?.manifest.home)
    await meta.transact({ expect: [entry], delete: [entry.key] });
}

function requireSame(manifest: Manifest, seen: Manifest): Manifest {
  if (manifest.home && manifest.epoch === seen.epoch) return manifest;
  throw new DhtError('repository-changed', 'the replica has been promoted or replaced');
}

function ignoreRaces(error: unknown): void {
  if (!hasCode(error, 'CONFLICT') && !hasCode(error, 'NOT_FOUND')) throw error;
}

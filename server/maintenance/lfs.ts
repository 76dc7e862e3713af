// Garbage collection and scrubbing of LFS objects.
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { unixTime } from '../backend/records.ts';
import { partKeys, readPart, verifyContent } from '../lfs/parts.ts';
import { pointersTask } from '../lfs/pointers.ts';
import {
  changeObject,
  lastUse,
  listObjects,
  objectKey,
  decodeObject,
  type LfsObject,
} from '../lfs/records.ts';
import { cachedFiles } from '../odb/caches.ts';
import { isCachedName } from '../repository/name-index.ts';
import type { Job } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { DAY_MS, WALK_JOB_BYTES, type MaintenanceContext } from './policy.ts';

/** The objects that garbage collection may drop, and those of their ids that Git's objects pointed to at that time. */
export interface LfsCandidates {
  objects: LfsObject[];
  pointedTo: ReadonlySet<string>;
}

/** The size of each LFS object that a blob of the snapshot points to, by id. It reads all packs but those in `skipped`. */
export function findPointers(
  workers: Workers,
  { repository, signal }: Job,
  snapshot: Snapshot,
  skipped: string[] = [],
): Promise<Map<string, number>> {
  const { objectFormat, packs } = snapshot.manifest;
  const io = { files: cachedFiles(snapshot.storage), signal, bytes: WALK_JOB_BYTES };
  return repository.whilePinned(snapshot, () =>
    workers.run(pointersTask, { objectFormat, packs, skipped }, io),
  );
}

/** Call this before Git's objects are collected, and `collectLfsObjects` after. */
export async function findLfsCandidates(
  { meta, workers }: MaintenanceContext,
  job: Job,
): Promise<LfsCandidates> {
  const snapshot = await job.repository.snapshot();
  const objects = await listObjects(meta, await job.repository.id());
  // The cache drops its objects by their last use, and may have them without any Git objects.
  if (objects.length === 0 || isCachedName(job.repository.name)) return { objects: [], pointedTo: new Set() };
  await job.progress?.('Finding the LFS pointers\n');
  return { objects, pointedTo: new Set((await findPointers(workers, job, snapshot)).keys()) };
}

/**
 * Deletes the records of the candidates that nothing points to. A client uploads or offers an object before it pushes
 * the pointer, so such an object stays for a time. One that is offered during this job stays too, as its record changes.
 */
export async function collectLfsObjects(
  { meta, workers, policy }: MaintenanceContext,
  job: Job,
  { objects, pointedTo }: LfsCandidates,
  isPurge: boolean,
): Promise<void> {
  if (objects.length === 0) return;
  const snapshot = await job.repository.snapshot();
  const kept = await findPointers(workers, job, snapshot);
  const isOlder = (seconds: number, ms: number): boolean => (unixTime() - seconds) * 1000 >= ms;
  // A repository without Git objects may serve as the LFS server of one that is hosted elsewhere.
  const hasHistory = snapshot.manifest.packs.length > 0;
  for (const object of objects) {
    job.signal.throwIfAborted();
    if (kept.has(object.oid)) continue;
    const isDue = pointedTo.has(object.oid)
      ? isPurge || isOlder(object.used, DAY_MS)
      : hasHistory &&
        isOlder(lastUse(object), isPurge ? Math.min(DAY_MS, policy.lfsGraceMs) : policy.lfsGraceMs);
    if (isDue) await changeObject(meta, object);
  }
}

/** Reads every LFS object, and marks the damaged ones, so that the next push or download replaces them. */
export async function scrubLfsObjects(
  { meta, chunks }: Pick<Stores, 'meta' | 'chunks'>,
  { repository, signal }: Job,
): Promise<{ files: number; bytes: number; problems: string[] }> {
  const findings = { files: 0, bytes: 0, problems: [] as string[] };
  const objects = await listObjects(meta, await repository.id(), ({ message }) =>
    findings.problems.push(message),
  );
  const read = (key: string): Promise<Buffer> => {
    signal.throwIfAborted();
    return readPart(chunks, key);
  };
  for (const object of objects) {
    const problem = await verifyContent(object, read).catch((error: unknown) => {
      // An unreachable store does not mean that the data is damaged.
      if (DhtError.from(error).code !== 'CORRUPT') throw error;
      return DhtError.from(error).message;
    });
    findings.files += partKeys(object).length;
    findings.bytes += object.size;
    if (!problem && !object.damaged) continue;
    // The cache may have evicted the object meanwhile.
    const entry = await meta.get(objectKey(object));
    const now = entry && decodeObject(entry);
    if (now?.upload !== object.upload) continue;
    await changeObject(meta, now, { damaged: Boolean(problem) });
    const advice = 'or run "git lfs push --object-id" with it in a clone that has it';
    if (problem) findings.problems.push(`the LFS object ${object.oid} cannot be read: ${problem}, ${advice}`);
  }
  return findings;
}

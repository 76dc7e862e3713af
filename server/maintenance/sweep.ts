import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { readRegistry } from '../membership/registry.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Services } from '../services.ts';
import { fileNames } from '../odb/file-names.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { StoredFile } from '../backend/chunk-store.ts';
import type { Job } from './job.ts';
import { holding, LOCKS, tryLock, waitForLock } from '../backend/locks.ts';

/** A copy holds a lock whose name starts with this, for as long as it reads. */
export const COPIES = 'copies/';
const CONCURRENT_DELETES = 8;
const RETRY_MS = 500;

export interface Swept {
  blobs: number;
  bytes: number;
}

/**
 * Deletes the blobs that the manifest does not name. No name is ever put twice, so a listed blob can come
 * into use only through work that began before the listing. The first swap marks where that work ends; the
 * second refuses whatever is left of it, so that safety depends on no clock and on no lease. The waits only
 * spare running requests from failing.
 */
export async function sweep(job: Job): Promise<Swept> {
  const { repository, progress } = job;
  const { services, queue } = repository;
  await repository.snapshot();
  const id = await repository.id();
  const claim = { meta: services.meta, name: `sweep/${id}`, signal: job.signal };
  const lock = await (progress ? waitForLock(claim) : tryLock(claim));
  if (!lock) return { blobs: 0, bytes: 0 };
  return holding(lock, async (signal) => {
    const listed = await listBlobs(services, id);
    const unusedBy = async ({ storage, manifest }: Snapshot): Promise<StoredFile[]> => {
      const named = await fileNames(storage, manifest);
      return listed.filter(({ key }) => !named.has(key.slice(id.length + 1)));
    };
    const isOver = ({ created }: PackRef): boolean => Date.now() - created * 1000 > services.policy.retiredMs;
    const before = await repository.snapshot();
    if (!before.manifest.retired.some(isOver) && (await unusedBy(before)).length === 0)
      return { blobs: 0, bytes: 0 };

    await progress?.('Waiting for the requests that are running\n');
    const marked = await queue.commit(before, (draft) => {
      draft.retired = draft.retired.filter((pack) => !isOver(pack));
      return ++draft.sweep;
    });
    await outlast(services, id, marked.result, signal);
    const fenced = await queue.commit(marked.snapshot, (draft) => {
      draft.swept = Math.max(draft.swept, marked.result);
      return ++draft.sweep;
    });
    const unused = await unusedBy(fenced.snapshot);
    await outlast(services, id, fenced.result, signal);
    return deleteBlobs(services, unused, signal);
  });
}

export async function listBlobs({ chunks }: Services, id: string): Promise<StoredFile[]> {
  const blobs = [];
  for await (const blob of chunks.list(`${id}/`)) blobs.push(blob);
  return blobs;
}

export async function deleteBlobs(
  { chunks }: Services,
  blobs: StoredFile[],
  signal: AbortSignal,
): Promise<Swept> {
  const limit = pLimit(CONCURRENT_DELETES);
  const remove = async ({ key }: StoredFile): Promise<void> => {
    signal.throwIfAborted();
    await chunks.delete(key);
  };
  await limit.map(blobs, remove).finally(() => limit.clearQueue());
  return { blobs: blobs.length, bytes: blobs.reduce((sum, { size }) => sum + size, 0) };
}

/** Whether a copy is running, or on any node work that began before `sweep`. */
export async function isPinned({ meta, pins }: Services, id: string, sweep: number): Promise<boolean> {
  const peers = (await readRegistry(meta)).filter(({ state }) => state !== 'down');
  if ([pins.earliest, ...peers.map(({ record }) => record.pins)].some((earliest) => earliest[id] < sweep))
    return true;
  for await (const copy of meta.scan(LOCKS + COPIES)) return Boolean(copy);
  return false;
}

async function outlast(services: Services, id: string, sweep: number, signal: AbortSignal): Promise<void> {
  await sleep(services.policy.graceMs, undefined, { signal });
  while (await isPinned(services, id, sweep)) await sleep(RETRY_MS, undefined, { signal });
}

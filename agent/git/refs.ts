import { rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { decodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { fromLines, toLines } from './run.ts';
import type { Repository } from './repository.ts';

export type LocalRefs = ReadonlyMap<RefName, { id: ObjectId; type: string }>;

export interface RefChange {
  name: RefName;
  /** The change applies only if the ref has this value, or if both are absent. */
  oldId?: ObjectId;
  /** Absent to delete it. */
  newId?: ObjectId;
}

/** Git holds a ref's lock for moments, so one of this age was left by a process that died. */
const ABANDONED_LOCK_MS = 60_000;
const MAX_REFUSALS = 50;

/** By repository, the types of what its refs named last time. Looking them up is most of the cost of a listing. */
const knownTypes = new LRUCache<string, Map<ObjectId, string | undefined>>({
  maxSize: 200_000,
  sizeCalculation: (types) => types.size + 1,
});

/** The ref that is prefetched for a tracking ref. */
export function prefetchName(tracking: RefName): RefName {
  return tracking.replace(/^refs\//, 'refs/prefetch/');
}

/** The inverse of `prefetchName`. Any other name stays as it is. */
export function trackingName(prefetched: RefName): RefName {
  return prefetched.replace(/^refs\/prefetch\//, 'refs/');
}

export async function listRefs(repository: Repository, signal?: AbortSignal): Promise<LocalRefs> {
  const listing = await repository.git(['for-each-ref', '--format=%(refname) %(objectname)'], { signal });
  const refs = fromLines(listing).map((line) => line.split(' '));
  const known = knownTypes.get(repository.gitDir);
  const types = new Map(refs.map(([, id]) => [id, known?.get(id)]));
  const unknown = [...types].flatMap(([id, type]) => (type ? [] : id));
  if (unknown.length > 0) {
    const args = ['cat-file', '--buffer', '--batch-check=%(objecttype)'];
    const answers = fromLines(await repository.git(args, { input: toLines(unknown), signal }));
    // An object that has gone meanwhile is answered with "ID missing".
    for (const [at, type] of answers.entries()) if (!type.includes(' ')) types.set(unknown[at], type);
  }
  knownTypes.set(repository.gitDir, types);
  return new Map(
    refs.flatMap(([name, id]) => (types.get(id) ? [[name, { id, type: types.get(id)! }] as const] : [])),
  );
}

/** Applies all of `changes` or none. If the agent dies before its last word, git applies none. */
export async function transact(repository: Repository, changes: RefChange[], reason: string): Promise<void> {
  const commands = changes.map(({ name, oldId, newId }) => {
    if (!newId) return `delete ${name} ${oldId}`;
    return oldId ? `update ${name} ${newId} ${oldId}` : `create ${name} ${newId}`;
  });
  const input = toLines(['start', ...commands, 'commit']);
  await repository.git(['update-ref', '--no-deref', '-m', reason, '--stdin'], { input });
}

/** Applies what it can of `changes`, deletions first, and returns the reason for each of the rest. */
export async function updateRefs(
  repository: Repository,
  changes: RefChange[],
  reason: string,
): Promise<Map<RefName, string>> {
  const refusals = new Map<RefName, string>();
  const apply = async (batch: RefChange[]): Promise<void> => {
    if (batch.length === 0) return;
    try {
      await transact(repository, batch, reason);
    } catch (error) {
      // So many refusals have a common cause, such as a full disk.
      if (refusals.size >= MAX_REFUSALS) throw error;
      if (batch.length > 1) {
        await apply(batch.slice(0, batch.length >> 1));
        return apply(batch.slice(batch.length >> 1));
      }
      if (await removeAbandonedLock(repository, batch[0].name)) return apply(batch);
      refusals.set(batch[0].name, DhtError.from(error).message.split('\n')[0]);
    }
  };
  await apply(changes.filter(({ newId }) => !newId));
  await apply(changes.filter(({ newId }) => newId));
  return refusals;
}

async function removeAbandonedLock(repository: Repository, name: RefName): Promise<boolean> {
  if (!name.startsWith('refs/prefetch/')) return false;
  const lock = join(repository.gitDir, `${decodeText(name)}.lock`);
  try {
    if (Date.now() - (await stat(lock)).mtimeMs < ABANDONED_LOCK_MS) return false;
    await rm(lock);
    return true;
  } catch {
    return false;
  }
}

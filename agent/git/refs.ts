import { LRUCache } from 'lru-cache';
import { rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { decodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { isValidRefName, type RefName } from '../../shared/git/ref-name.ts';
import type { Setting } from '../client/environment.ts';
import { batchCheck } from './objects.ts';
import type { Repository } from './repository.ts';
import { fromLines, toLines } from './run.ts';

export type LocalRefs = ReadonlyMap<RefName, { id: ObjectId; type: string }>;

export interface RefChange {
  name: RefName;
  /** The value that the ref must have. If absent, the ref must not exist. */
  oldId?: ObjectId;
  /** If absent, the ref is deleted. */
  newId?: ObjectId;
}

/** Git holds a ref's lock only briefly, so a lock of this age was left by a process that died. */
const ABANDONED_LOCK_MS = 60_000;
const MAX_FAILURES = 50;

/** The object types from each repository's last listing. Looking them up is most of the cost of a listing. */
const knownTypes = new LRUCache<string, Map<ObjectId, string | undefined>>({
  maxSize: 200_000,
  sizeCalculation: (types) => types.size + 1,
});

/** The name under refs/prefetch/ that corresponds to a remote-tracking ref. */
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
  const answers = await batchCheck(repository, 'objecttype', unknown, { signal });
  // Git answers "ID missing" for an object that was deleted meanwhile.
  for (const [at, type] of answers.entries()) if (!type.includes(' ')) types.set(unknown[at], type);
  knownTypes.set(repository.gitDir, types);
  return new Map(
    refs.flatMap(([name, id]) => (types.get(id) ? [[name, { id, type: types.get(id)! }] as const] : [])),
  );
}

/**
 * Those of `names` that exist. Unlike a listing, it reads no other ref of their folders. Returns undefined if git could
 * take one of the names for something else, such as the output of `git describe`.
 */
export async function readRefs(
  repository: Repository,
  names: RefName[],
  signal?: AbortSignal,
): Promise<LocalRefs | undefined> {
  if (names.some((name) => !isValidRefName(name) || /-g[0-9a-f]{4,}$/i.test(name))) return undefined;
  const args = ['cat-file', '--buffer', '--batch-check=%(objectname) %(objecttype)'];
  const settings: Setting[] = [['core.warnAmbiguousRefs', 'false']];
  const answers = fromLines(await repository.git(args, { input: toLines(names), settings, signal }));
  return new Map(
    answers.flatMap((answer, at) => {
      const [id, type] = answer.split(' ');
      return type === 'missing' ? [] : [[names[at], { id, type }] as const];
    }),
  );
}

/** Applies all of `changes` or none. If the agent dies before it sends "commit", git applies none. */
export async function transact(repository: Repository, changes: RefChange[], message: string): Promise<void> {
  const commands = changes.map(({ name, oldId, newId }) => {
    if (!newId) return `delete ${name} ${oldId}`;
    return oldId ? `update ${name} ${newId} ${oldId}` : `create ${name} ${newId}`;
  });
  const input = toLines(['start', ...commands, 'commit']);
  await repository.git(['update-ref', '--no-deref', '-m', message, '--stdin'], { input });
}

/** Applies what it can of `changes`, deletions first, and returns git's error for each ref that it could not change. */
export async function updateRefs(
  repository: Repository,
  changes: RefChange[],
  reflogMessage: string,
): Promise<Map<RefName, string>> {
  const failures = new Map<RefName, string>();
  const apply = async (batch: RefChange[]): Promise<void> => {
    if (batch.length === 0) return;
    try {
      await transact(repository, batch, reflogMessage);
    } catch (error) {
      // This many failures have a common cause, such as a full disk.
      if (failures.size >= MAX_FAILURES) throw error;
      if (batch.length > 1) {
        await apply(batch.slice(0, batch.length >> 1));
        return apply(batch.slice(batch.length >> 1));
      }
      if (await removeAbandonedLock(repository, batch[0].name)) return apply(batch);
      failures.set(batch[0].name, DhtError.from(error).message.split('\n')[0]);
    }
  };
  await apply(changes.filter(({ newId }) => !newId));
  await apply(changes.filter(({ newId }) => newId));
  return failures;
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

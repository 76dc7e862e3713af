import { shown } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import type { GitConfig } from './config.ts';
import type { Repository } from './repository.ts';
import { fromLines, toLines, type GitOptions } from './run.ts';

/** Returns those of `ids` that the repository holds, with or without their history. */
export async function presentObjects(
  repository: Repository,
  ids: ObjectId[],
  options?: GitOptions,
): Promise<Set<ObjectId>> {
  if (ids.length === 0) return new Set();
  // Unlike cat-file, this never makes a partial clone fetch what it lacks.
  const flags = '--objects --no-object-names --no-walk --ignore-missing --missing=allow-any --filter=tree:0';
  const args = ['rev-list', ...flags.split(' '), '--stdin'];
  return new Set(fromLines(await repository.git(args, { ...options, input: toLines(ids) })));
}

/** Throws if a branch among the cluster's `refs` does not point to a commit. The objects must be present. */
export async function checkBranches(
  repository: Repository,
  refs: [name: RefName, id: ObjectId | undefined][],
  options?: GitOptions,
): Promise<void> {
  const branches = refs.filter(([name, id]) => id && name.startsWith(BRANCHES));
  if (branches.length === 0) return;
  const input = toLines(branches.map(([, id]) => id!));
  const args = ['cat-file', '--buffer', '--batch-check=%(objecttype)'];
  const types = fromLines(await repository.git(args, { ...options, input }));
  const at = types.findIndex((type) => type !== 'commit');
  if (at < 0) return;
  const ref = shown(branches[at][0]);
  const message = `the cluster's branch ${ref} names a ${types[at]}, not a commit; tell its operator`;
  throw new DhtError('malformed-object', message, { ref, type: types[at] });
}

/** Git's connectivity check. Returns a message if an object that `ids` reach is missing, and otherwise undefined. */
export async function findGap(
  repository: Repository,
  config: GitConfig,
  ids: ObjectId[],
  options?: GitOptions & {
    /** Values of refs, at which the walk may stop. Without them git must read every ref's object first. */
    tips?: ObjectId[];
  },
): Promise<string | undefined> {
  if (ids.length === 0) return undefined;
  const stops = options?.tips?.map((tip) => `^${tip}`) ?? [];
  const args = ['rev-list', '--objects', '--quiet', '--stdin'];
  if (stops.length === 0) args.push('--not', '--all');
  try {
    if (config.partial) {
      // A partial clone may lack trees and blobs, but neither tips nor commits.
      const present = await presentObjects(repository, ids, options);
      const absent = ids.find((id) => !present.has(id));
      if (absent) return `object ${absent} is missing`;
      args.push('--missing=allow-any');
    }
    await repository.git(args, { ...options, input: toLines([...ids, ...stops]) });
    return undefined;
  } catch (error) {
    if (!hasCode(error, 'INTERNAL')) throw error;
    return DhtError.from(error).message;
  }
}

/** The best common ancestor of two commits, or undefined if they share no history. */
export async function mergeBase(
  repository: Repository,
  ids: [ObjectId, ObjectId],
  signal?: AbortSignal,
): Promise<ObjectId | undefined> {
  try {
    return (await repository.git(['merge-base', ...ids], { signal })).trim();
  } catch (error) {
    if (hasCode(error, 'INTERNAL')) return undefined;
    throw error;
  }
}

import { shown } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import type { GitConfig } from './config.ts';
import { fromLines, toLines, type GitOptions } from './run.ts';
import type { Repository } from './repository.ts';

/** Those of `ids` that the repository holds, with or without their history. */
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

/** Requires that those of the cluster's `refs` which are branches name commits. The objects must be present. */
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
  const fault = `the cluster's branch ${shown(branches[at][0])} names a ${types[at]}, not a commit`;
  throw new DhtError('malformed-object', `${fault}; tell its operator`);
}

/** Why the repository lacks something that `ids` reach, or undefined if it lacks nothing. */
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
  const args = [
    'rev-list',
    '--objects',
    '--quiet',
    '--stdin',
    ...(stops.length > 0 ? [] : ['--not', '--all']),
  ];
  const input = toLines([...ids, ...stops]);
  try {
    if (!config.partial) return void (await repository.git(args, { ...options, input }));
    // A partial clone may lack trees and blobs, but neither tips nor commits.
    const present = await presentObjects(repository, ids, options);
    const absent = ids.find((id) => !present.has(id));
    if (absent) return `object ${absent} is missing`;
    return void (await repository.git([...args, '--missing=allow-any'], { ...options, input }));
  } catch (error) {
    if (!hasCode(error, 'INTERNAL')) throw error;
    return DhtError.from(error).message;
  }
}

// Tells of a partial clone whose filter leaves out trees, and which so cannot say what a commit changes.
import { DhtError, hasReason } from '../../shared/errors.ts';
import { GitConfig } from './config.ts';
import { readRemotes, type Remote } from './remotes.ts';
import type { Repository } from './repository.ts';

export function treelessRemote(config: GitConfig): Remote | undefined {
  return readRemotes(config).find(({ filter = '' }) => /tree(:|%3a)\d|object(:|%3a)type/i.test(filter));
}

/** Gives the result of `work`, which reads trees. If git fails in a clone without them, the error names that cause. */
export async function needingTrees<T>(repository: Repository, work: Promise<T>): Promise<T> {
  try {
    return await work;
  } catch (error) {
    const remote = hasReason(error, 'git-failed') && treelessRemote(await GitConfig.read(repository));
    if (!remote) throw error;
    const cause = `this clone's filter ${remote.filter} leaves out which files a commit changes`;
    const remedy = `set the Git setting remote.${remote.name}.partialCloneFilter to blob:none, and run "git fetch --refetch"`;
    throw new DhtError('object-not-found', `${cause}; ${remedy}`, { path: repository.path });
  }
}

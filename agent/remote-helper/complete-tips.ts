import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { fromLines } from '../git/run.ts';
import { listRefs, type LocalRefs } from '../git/refs.ts';
import type { Repository } from '../git/repository.ts';

/**
 * The repository's refs, and under made-up names the other commits whose history Git takes to be there:
 * those that it `offered`, and the tips of alternates, as after `git clone --reference`.
 */
export async function completeTips(
  repository: Repository,
  offered: ObjectId[],
  signal: AbortSignal,
): Promise<LocalRefs> {
  const borrows = existsSync(join(repository.objectFolder, 'info/alternates'));
  const [refs, borrowed] = await Promise.all([
    listRefs(repository, signal),
    borrows ? repository.git(['rev-list', '--no-walk', '--alternate-refs'], { signal }) : '',
  ]);
  const tips = new Map(refs);
  for (const id of [...offered, ...fromLines(borrowed)]) tips.set(id, { id, type: 'commit' });
  return tips;
}

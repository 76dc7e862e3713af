// Finds out which of a ref's values are ancestors of which, in one walk of their history.
import { DhtError, ignoring } from '../../shared/errors.ts';
import { parseObjectId, type ObjectId } from '../../shared/git/object.ts';
import type { Result } from '../client/api.ts';
import { batchCheck, presentObjects } from '../git/objects.ts';
import { fromLines, toLines } from '../git/run.ts';
import { withOldValues, type OldValueContext } from './old-values.ts';

const MAX_IDS = 200;
/** A value that is further back than this many commits is reported as unrelated. */
const MAX_WALK = 200_000;

export async function readAncestry(given: string[], context: OldValueContext): Promise<Result<'ancestry'>> {
  if (given.length > MAX_IDS)
    throw new DhtError('invalid-argument', `there are more than ${MAX_IDS} ids; give fewer`, {
      limit: MAX_IDS,
    });
  const ids = [...new Set(given.map((id) => parseObjectId(id, context.config.hash)))];
  // A plain remote may no longer have a value that was overwritten.
  await withOldValues(ids, context).catch(ignoring('MISSING_OBJECT'));
  const commits = await peel(ids, context);
  const reachedBy = await walk([...commits.values()], context);
  const values = [...commits];
  const ancestors = values.map(([id], index) => {
    const reached = values.filter(([, commit]) => (reachedBy.get(commit)! >> BigInt(index)) & 1n);
    return [id, reached.map(([ancestor]) => ancestor)] as const;
  });
  return { ancestors: Object.fromEntries(ancestors) };
}

/** Maps each id that is present, and is or names a commit, to that commit. */
async function peel(
  ids: ObjectId[],
  { repository, signal }: OldValueContext,
): Promise<Map<ObjectId, ObjectId>> {
  const found = await presentObjects(repository, ids, { signal });
  const present = ids.filter((id) => found.has(id));
  const names = present.map((id) => `${id}^{commit}`);
  const commits = await batchCheck(repository, 'objectname', names, { signal });
  return new Map(present.flatMap((id, at) => (commits[at].endsWith(' missing') ? [] : [[id, commits[at]]])));
}

/** Gives each commit a bit mask, in which bit N is set if `tips[N]` reaches it. */
async function walk(
  tips: ObjectId[],
  { repository, signal }: OldValueContext,
): Promise<Map<ObjectId, bigint>> {
  const masks = new Map<ObjectId, bigint>();
  const mark = (id: ObjectId, mask: bigint): unknown => masks.set(id, (masks.get(id) ?? 0n) | mask);
  tips.forEach((tip, index) => mark(tip, 1n << BigInt(index)));
  if (masks.size < 2) return masks;
  // Git fails if the tips share no history.
  const base = await repository
    .git(['merge-base', '--octopus', ...tips], { signal })
    .catch(ignoring('INTERNAL'));
  const input = toLines(base ? [...tips, `^${base.trim()}`] : tips);
  const args = ['rev-list', '--parents', '--topo-order', `--max-count=${MAX_WALK}`, '--stdin'];
  const lines = fromLines(await repository.git(args, { signal, input }));
  for (const line of lines) {
    const [id, ...parents] = line.split(' ');
    for (const parent of parents) mark(parent, masks.get(id)!);
  }
  return masks;
}

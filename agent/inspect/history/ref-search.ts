// Finds refs by name, for clusters and plain remotes alike.
import { decodeText } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object-id.ts';
import { BRANCHES, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import type { Params, Result } from '../../client/api.ts';

/** Lists the default branch first, then the other branches, the tags and the rest. */
export function searchRefs(
  refs: Iterable<[RefName, { id?: ObjectId }]>,
  defaultBranch: RefName | undefined,
  { search = '', limit = 100 }: Params<'clusterRefs'>,
): Result<'clusterRefs'> {
  const sought = search.toLowerCase();
  const groups: [RefName, ObjectId][][] = [[], [], [], []];
  for (const [name, { id }] of refs) {
    if (!id || (sought && !decodeText(name).toLowerCase().includes(sought))) continue;
    const group = name === defaultBranch ? 0 : name.startsWith(BRANCHES) ? 1 : name.startsWith(TAGS) ? 2 : 3;
    groups[group].push([name, id]);
  }
  const found = groups.flatMap((group) => group.sort(([a], [b]) => (a < b ? -1 : 1)));
  return {
    refs: found.slice(0, limit).map(([name, id]) => ({ ref: decodeText(name), id })),
    total: found.length,
  };
}

/** Returns the one full name that was `found` for `ref`, and fails if there is none or more than one. */
export function soleRef(ref: string, found: string[], notFound: string): string {
  if (found.length === 1) return found[0];
  const data = { ref };
  throw found.length === 0
    ? new DhtError('ref-not-found', notFound, { data })
    : new DhtError('ambiguous-ref', `"${ref}" may mean ${found.join(' or ')}; give the full name`, { data });
}

import { decodeText } from '../../../shared/bytes.ts';
import { BRANCHES, TAGS } from '../../../shared/git/ref-name.ts';
import type { Params, Result } from '../../client/api.ts';
import type { ClusterRefs } from '../../remote/cluster-refs.ts';

const DEFAULT_LIMIT = 100;

export function searchRefs(
  cluster: ClusterRefs,
  { search = '', limit = DEFAULT_LIMIT }: Params<'clusterRefs'>,
): Result<'clusterRefs'> {
  const head = cluster.refs.get('HEAD')?.symref;
  const sought = search.toLowerCase();
  const groups: string[][] = [[], [], [], []];
  for (const [name, { id }] of cluster.refs) {
    if (!id || (sought && !decodeText(name).toLowerCase().includes(sought))) continue;
    groups[name === head ? 0 : name.startsWith(BRANCHES) ? 1 : name.startsWith(TAGS) ? 2 : 3].push(name);
  }
  const names = groups.flatMap((group) => group.sort());
  const refs = names.slice(0, limit).map((name) => ({ ref: decodeText(name), id: cluster.resolve(name)! }));
  return { refs, total: names.length };
}

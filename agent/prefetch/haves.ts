// Chooses the commits that a fetch offers as common. A poor choice costs bytes, never correctness.
import type { ObjectId } from '../../shared/git/object-id.ts';
import type { ClusterRefs } from '../cluster/cluster-refs.ts';
import { fromLines } from '../repository/git.ts';
import type { LocalRefs } from '../repository/refs.ts';
import type { Repository } from '../repository/repository.ts';

const MAX_TIPS = 1024;
const RECENT_COMMITS = 256;
const SAMPLED_COMMITS = 50_000;
const SAMPLE_STRIDE = 64;

export interface HaveSource {
  repository: Repository;
  local: LocalRefs;
  cluster: ClusterRefs;
  /** The present values of the refs that are about to move. */
  previous: ObjectId[];
  signal?: AbortSignal;
}

/** Tips that the cluster has or once had. It costs no process. */
export function firstHaves({ local, cluster, previous }: HaveSource): ObjectId[] {
  const commits = new Set([...local.values()].filter(({ type }) => type === 'commit').map(({ id }) => id));
  const current = [...cluster.refs.values()].flatMap(({ id }) => id ?? []);
  const head = cluster.resolve('HEAD') ?? [];
  return [...new Set(previous.concat(head, current).filter((id) => commits.has(id)))].slice(0, MAX_TIPS);
}

/** For when the cluster lacks some of those, or there are none: the recent commits, and a sample of older ones. */
export async function widerHaves(source: HaveSource, unknown: ReadonlySet<ObjectId>): Promise<ObjectId[]> {
  const { repository, local, signal } = source;
  const history = fromLines(
    await repository.git(['rev-list', '--all', `--max-count=${SAMPLED_COMMITS}`], { signal }),
  );
  const sample = history.filter((_, at) => at < RECENT_COMMITS || at % SAMPLE_STRIDE === 0);
  const tracking = [...local].filter(
    ([name, { type }]) => type === 'commit' && name.startsWith('refs/remotes/'),
  );
  const haves = new Set([
    ...firstHaves(source),
    ...tracking.slice(0, MAX_TIPS).map(([, { id }]) => id),
    ...sample,
  ]);
  return [...haves].filter((id) => !unknown.has(id));
}

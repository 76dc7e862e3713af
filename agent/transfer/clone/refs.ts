// Gives a new repository the refs, reflogs and configuration that `git clone` would.
import { writeFirstRefs } from '../../../platform/first-refs.ts';
import { decodeText, shown, toByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { BRANCHES, type RefName } from '../../../shared/git/ref-name.ts';
import { withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { GitConfig } from '../../git/config.ts';
import { trackingPrefix } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import type { ClusterRefs } from '../../remote/cluster-refs.ts';

export interface CloneLayout {
  /** The URL as the user gave it. */
  url: string;
  /** If `url` is a mirror, the upstream's URL, which becomes the remote's. */
  upstream?: string;
  remote: string;
  bare: boolean;
  cluster: ClusterRefs;
}

/** The branches and tags of the cluster, by their local names. */
export function clonedRefs({
  remote,
  bare,
  cluster,
}: Pick<CloneLayout, 'remote' | 'bare' | 'cluster'>): Map<RefName, ObjectId> {
  const refs = new Map<RefName, ObjectId>();
  for (const name of cluster.refs.keys()) {
    const id = cluster.resolve(name);
    if (!id || !/^refs\/(heads|tags)\//.test(name)) continue;
    for (let end = name.indexOf('/'); end >= 0; end = name.indexOf('/', end + 1)) {
      if (!cluster.refs.has(name.slice(0, end))) continue;
      const problem = `the cluster lists ${shown(name.slice(0, end))} and ${shown(name)}, which cannot both exist`;
      throw new DhtError('malformed-answer', `${problem}; tell its operator`, { ref: shown(name) });
    }
    const tracked = !bare && name.startsWith(BRANCHES);
    refs.set(tracked ? trackingPrefix(remote) + name.slice(BRANCHES.length) : name, id);
  }
  return refs;
}

export async function writeCloneRefs(
  repository: Repository,
  config: GitConfig,
  layout: CloneLayout,
): Promise<void> {
  const { url, upstream, remote, bare, cluster } = layout;
  const reason = `clone: from ${withoutCredentials(url)}`;
  const set = (key: string, value: string): Promise<unknown> => repository.git(['config', '--', key, value]);
  await set(`remote.${remote}.url`, upstream ?? url);
  if (upstream) await set(`remote.${remote}.dhtVia`, url);
  if (!bare) await set(`remote.${remote}.fetch`, `+refs/heads/*:refs/remotes/${remote}/*`);
  await writeFirstRefs(repository.gitDir, [...clonedRefs(layout)], (args, input) =>
    repository.git(args, { input: toByteString(input) }),
  );

  const target = cluster.refs.get('HEAD')?.symref;
  if (target?.startsWith(BRANCHES)) await repository.git(['symbolic-ref', 'HEAD', decodeText(target)]);
  if (bare) return;

  const head = target?.startsWith(BRANCHES)
    ? target
    : (await repository.git(['symbolic-ref', 'HEAD'])).slice(0, -1);
  const branch = decodeText(head.slice(BRANCHES.length));
  const id = cluster.resolve('HEAD');
  if (id) {
    await repository.git(['update-ref', '-m', reason, 'HEAD', id]);
    const tracking = `refs/remotes/${remote}`;
    await repository.git(['symbolic-ref', '-m', reason, `${tracking}/HEAD`, `${tracking}/${branch}`]);
  }
  await set(`branch.${branch}.remote`, remote);
  await set(`branch.${branch}.merge`, BRANCHES + branch);
  if (/^(always|remote)$/.test(config.get('branch.autosetuprebase') ?? ''))
    await set(`branch.${branch}.rebase`, 'true');
}

// Keeps refs/prefetch/ from outliving a remote, and from leaving the machine.
import { encodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { GitConfig } from '../git/config.ts';
import { updateRefs, type LocalRefs, type RefChange } from '../git/refs.ts';
import { matchPattern, parseRefspec, readRemotes, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { fromLines } from '../git/run.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { prefetchRefspecs } from './plan.ts';

export const REFLOG_MESSAGE = 'git dht: prefetch';
const PREFETCH = 'refs/prefetch/';

/** Whether a refspec's side matches refs under refs/prefetch/ by a wildcard. */
const coversPrefetchRefs = (pattern: ByteString): boolean =>
  pattern.includes('*') && PREFETCH.startsWith(pattern.slice(0, pattern.indexOf('*')));

/** Whether `git fetch` stores the remote's own refs/prefetch/ there and prunes the rest, as in a `--mirror` clone. */
export function fetchesPrefetchRefs({ refspecs }: Remote): boolean {
  return refspecs.some(({ negative, destination }) => !negative && coversPrefetchRefs(destination));
}

/** Why the repository must have no prefetched refs, if so. The agent then downloads only the objects. */
export function whyNoRefs(config: GitConfig): string | undefined {
  for (const [key, value] of config.entries) {
    const [, remote, variable] = /^remote\.(.+)\.(mirror|push|fetch)$/s.exec(key) ?? [];
    if (!variable) continue;
    const { negative, source, destination } = parseRefspec(encodeText(value));
    if (
      variable === 'mirror'
        ? config.flag(key)
        : variable === 'push' && !negative && coversPrefetchRefs(source)
    )
      return `"git push ${remote}" would send prefetched refs too`;
    if (variable === 'fetch' && coversPrefetchRefs(destination))
      return `the refs of ${remote} are fetched into all of refs/`;
  }
  return undefined;
}

/** The deletions of those refs under refs/prefetch/ that `git fetch` did not get from the remote itself. */
export function unlistedPrefetchRefs(remote: Remote, local: LocalRefs, listed: ClusterRefs): RefChange[] {
  if (!fetchesPrefetchRefs(remote)) return [];
  return [...local].flatMap(([name, { id }]) =>
    name.startsWith(PREFETCH) && !listed.refs.has(name) ? { name, oldId: id } : [],
  );
}

/** Deletes the prefetched refs that no remote's refspec maps to, such as those of a remote that was removed or renamed. */
export async function removeOrphanedRefs(repository: Repository, config: GitConfig): Promise<void> {
  const remotes = readRemotes(config);
  // Only the remote's listing tells which of these refs are the user's, so a prefetch deletes the others.
  if (remotes.some(fetchesPrefetchRefs)) return;
  const fold = (name: ByteString): ByteString => (config.foldsRefNames ? name.toLowerCase() : name);
  const patterns = whyNoRefs(config)
    ? []
    : remotes.flatMap(prefetchRefspecs).map(({ destination }) => fold(destination));
  const listing = await repository.git(['for-each-ref', '--format=%(refname) %(objectname)', PREFETCH]);
  const orphans = fromLines(listing)
    .map((line) => line.split(' '))
    .filter(([name]) => patterns.every((pattern) => matchPattern(pattern, fold(name)) === undefined));
  const [failure] = (
    await updateRefs(
      repository,
      orphans.map(([name, oldId]) => ({ name, oldId })),
      REFLOG_MESSAGE,
    )
  ).values();
  if (failure) throw new DhtError('git-failed', failure);
}

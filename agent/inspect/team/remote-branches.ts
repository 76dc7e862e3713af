// Lists the branches of a repository's remotes, each at the newer of its prefetched and its fetched value.
import { decodeText, encodeText } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { BRANCHES, type RefName } from '../../../shared/git/ref-name.ts';
import type { RepositoryStatus } from '../../client/api.ts';
import type { GitConfig } from '../../git/config.ts';
import { stampRefs } from '../../git/ref-stamps.ts';
import { updatedAfter } from '../../git/reflog.ts';
import { prefetchName, trackingName } from '../../git/refs.ts';
import { fillPattern, matchPattern, readRemotes, trackingPrefix, type Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { fromLines } from '../../git/run.ts';
import { branchFilter } from '../../prefetch/plan.ts';

const REMOTES = 'refs/remotes/';
const FOLDERS = ['refs/heads', 'refs/remotes', 'refs/prefetch/remotes'];
/** The names that are tried in turn for a remote's default branch, if `refs/remotes/NAME/HEAD` does not give it. */
const USUAL_DEFAULTS = ['main', 'master', 'trunk', 'develop', 'development'];

export interface RemoteBranch {
  remote: string;
  tracking: RefName;
  source: RefName;
  id: ObjectId;
  fetched: boolean;
}

export interface BranchListing {
  /** By the name of the remote-tracking ref. */
  branches: Map<RefName, RemoteBranch>;
  /** The default branch of each remote that has one. */
  defaults: RemoteBranch[];
  local: Map<RefName, { id: ObjectId; upstream: RefName }>;
  /** The values of the remote-tracking refs. */
  fetched: Map<RefName, ObjectId>;
  isStale(): boolean;
}

/** `status` gives the repository's status in the agent, or nothing if it is not registered. */
export async function listBranches(
  repository: Repository,
  config: GitConfig,
  status: () => RepositoryStatus | undefined,
  signal: AbortSignal,
): Promise<BranchListing> {
  const refsMoved = await stampRefs(repository.gitDir, FOLDERS);
  const format = '--format=%(refname) %(objectname) %(symref) %(upstream)';
  const local: BranchListing['local'] = new Map();
  const fetched = new Map<RefName, ObjectId>();
  const prefetched = new Map<RefName, ObjectId>();
  const symrefs = new Map<RefName, RefName>();
  const lines = fromLines(await repository.git(['for-each-ref', format, ...FOLDERS], { signal }));
  for (const [name, id, symref, upstream] of lines.map((line) => line.split(' '))) {
    if (name.startsWith(BRANCHES)) local.set(name, { id, upstream });
    else if (symref) symrefs.set(name, symref);
    else (name.startsWith(REMOTES) ? fetched : prefetched).set(trackingName(name), id);
  }

  const branches = new Map<RefName, RemoteBranch>();
  const defaults: RemoteBranch[] = [];
  const unconfirmed: (() => boolean)[] = [];
  for (const remote of readRemotes(config)) {
    const lastSuccess = (): number | undefined =>
      status()?.remotes.find(({ name }) => name === remote.name)?.lastSuccess;
    const syncedAt = lastSuccess();
    const sources = sourcesOf(remote, [...fetched.keys(), ...prefetched.keys()]);
    // Only a prefetch that writes refs shows that a branch without one was deleted.
    const prunes = syncedAt !== undefined && [...sources.keys()].some((name) => prefetched.has(name));
    const isSelected = branchFilter(status()?.branches ?? []);
    const differing = [...sources.keys()].filter(
      (name) => fetched.has(name) && fetched.get(name) !== prefetched.get(name),
    );
    const newer = prunes ? await updatedAfter(repository, differing, syncedAt, signal) : new Set(differing);
    if (prunes && newer.size > 0) unconfirmed.push(() => lastSuccess() !== syncedAt);
    for (const [tracking, source] of sources) {
      const id =
        newer.has(tracking) || !isSelected(source) ? fetched.get(tracking) : prefetched.get(tracking);
      if (id && !branches.has(tracking))
        branches.set(tracking, {
          remote: remote.name,
          tracking,
          source,
          id,
          fetched: id === fetched.get(tracking),
        });
    }
    const names = defaultBranchCandidates(
      remote.name,
      config,
      symrefs.get(`${trackingPrefix(remote.name)}HEAD`),
    );
    defaults.push(...names.flatMap((name) => branches.get(name) ?? []).slice(0, 1));
  }
  const isStale = (): boolean =>
    refsMoved() || config.isStale() || unconfirmed.some((outdated) => outdated());
  return { branches, defaults, local, fetched, isStale };
}

/** The remote-tracking refs that may be a remote's default branch, with the likeliest first. */
export function defaultBranchCandidates(remote: string, config: GitConfig, head?: RefName): RefName[] {
  // A clone's first local branch tracks the default branch.
  const tracked = config.entries.flatMap(([key, value]) => {
    const branch = /^branch\.(.+)\.remote$/s.exec(key)?.[1];
    const source = branch && value === remote && config.get(`branch.${branch}.merge`);
    return source ? encodeText(source.slice(BRANCHES.length)) : [];
  });
  const [first] = tracked;
  const names = [
    ...USUAL_DEFAULTS.filter((name) => name === first),
    ...USUAL_DEFAULTS,
    ...tracked.slice(0, 1),
  ];
  return [...(head ? [head] : []), ...names.map((name) => trackingPrefix(remote) + name)];
}

/** Maps those of the remote-tracking `refs` that a refspec of `remote` fills to their names on the remote. */
function sourcesOf({ refspecs }: Remote, refs: RefName[]): Map<RefName, RefName> {
  const sources = new Map<RefName, RefName>();
  for (const { source, destination } of refspecs.filter(({ negative }) => !negative)) {
    for (const name of refs) {
      const part = matchPattern(destination, name);
      if (part !== undefined) sources.set(name, fillPattern(source, part));
    }
  }
  return sources;
}

/** The remote-tracking ref for a ref under refs/prefetch/ as the API names it, unless it is no remote's branch. */
export function trackingOf(prefetchedRef: string): RefName | undefined {
  return prefetchedRef.startsWith(decodeText(prefetchName(REMOTES)))
    ? trackingName(encodeText(prefetchedRef))
    : undefined;
}

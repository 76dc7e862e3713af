import { decodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import type { PrefetchResult, Progress } from '../client/api.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import type { Connection } from '../remote/connection.ts';
import { newExchange, type Exchange } from '../transfer/exchange.ts';
import type { GitConfig } from '../git/config.ts';
import { checkBranches, findGap, presentObjects } from '../git/objects.ts';
import type { OwnPacks } from '../git/pack-merge.ts';
import { Quarantine } from '../git/quarantine.ts';
import { listRefs, trackingName, updateRefs, type LocalRefs } from '../git/refs.ts';
import { readRemotes, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { download } from './download.ts';
import { planPrefetch, type Plan } from './plan.ts';
import { FETCHES } from './slots.ts';

export interface PrefetchJob {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
  branches: readonly string[];
  cluster: ClusterRefs;
  home: string;
  /** New packs are added to it. */
  own: OwnPacks;
  signal: AbortSignal;
  onProgress?: (progress: Progress) => void;
}

/** What a prefetch has at hand when it needs objects. */
export interface Step {
  plan: Plan;
  local: LocalRefs;
  /** The values that the moving refs have had. */
  previous: ObjectId[];
  quarantine: Quarantine;
  exchange: Exchange;
}

/** A way to get a remote's objects. */
export interface Transfer {
  /** Without credentials. */
  url: string;
  download(wants: ObjectId[], step: Step): Promise<void>;
  /** Runs once all objects are in the repository. */
  beforeRefs?(plan: Plan, local: LocalRefs): Promise<void>;
}

export interface PrefetchOutcome {
  result: PrefetchResult;
  exchange: Exchange;
  /** Git refused to write a ref, which may pass. */
  refused: boolean;
}

/** Prefetches from a cluster. */
export function prefetch(job: PrefetchJob & { connection: Connection }): Promise<PrefetchOutcome> {
  return prefetchBy(job, {
    url: withoutCredentials(job.connection.url),
    download: (wants, step) => download(wants, { ...job, ...step }),
  });
}

/** Brings one remote's refs under refs/prefetch/ to the state of `job.cluster`. */
export async function prefetchBy(job: PrefetchJob, transfer: Transfer): Promise<PrefetchOutcome> {
  const { repository, config, remote, branches, cluster, signal } = job;
  if (cluster.hash !== config.hash && cluster.refs.size > 0) {
    const formats = `${cluster.hash.name} on the remote, but ${config.hash.name} here`;
    throw new DhtError('object-format-mismatch', `the object format is ${formats}; check the remote's URL`);
  }
  const exchange = newExchange(transfer.url, 'fetch', 'prefetch');
  const local = await listRefs(repository, signal);
  const others = readRemotes(config).filter(({ name }) => name !== remote.name);
  const ignoreCase = config.flag('core.ignorecase') ?? false;
  const plan = planPrefetch({ remote, others, cluster, local, branches, ignoreCase });
  const refusals = await withObjects(job, transfer, { plan, local, exchange }, async () => {
    await transfer.beforeRefs?.(plan, local);
    return updateRefs(repository, plan.changes, 'git dht: prefetch');
  });

  const moved = plan.changes
    .filter(({ name }) => !refusals.has(name))
    .map(({ name, source, oldId, newId }) => ({
      ref: decodeText(name),
      source: decodeText(source),
      oldId,
      newId,
    }));
  const refused = plan.changes
    .filter(({ name }) => refusals.has(name))
    .map(({ name, source }) => ({ ref: decodeText(source), message: refusals.get(name)! }));
  const result = {
    remote: remote.name,
    moved,
    problems: [...plan.problems, ...refused],
    objects: exchange.objects,
    bytes: exchange.bytesReceived,
    milliseconds: Date.now() - exchange.at,
  };
  return { result, exchange, refused: refused.length > 0 };
}

/** Runs `work` once the repository holds all that the plan's refs and tags reach, and while `git gc` cannot drop it. */
async function withObjects<T>(
  job: PrefetchJob,
  transfer: Transfer,
  { plan, local, exchange }: Omit<Step, 'previous' | 'quarantine'>,
  work: () => Promise<T>,
): Promise<T> {
  const { repository, config, home, own, signal } = job;
  const reachable = new Set([...local.values()].map(({ id }) => id));
  const tips = new Set(plan.changes.flatMap(({ newId }) => (newId && !reachable.has(newId) ? [newId] : [])));
  const tagged = plan.tags.flatMap(({ id, follows }) => (follows ? [id, follows] : [id]));
  const present = await presentObjects(repository, [...tips, ...tagged], { signal });
  // The node adds the tags on the other commits that it sends.
  const tags = plan.tags
    .filter(({ id, follows }) => !present.has(id) && (!follows || present.has(follows) || tips.has(follows)))
    .map(({ id }) => id);
  const needed = [...new Set([...tips, ...tags])];
  const absent = needed.filter((id) => !present.has(id));
  const checkTypes = (env?: NodeJS.ProcessEnv): Promise<void> =>
    checkBranches(
      repository,
      plan.changes.map(({ source, newId }) => [source, newId]),
      { signal, env },
    );
  if (absent.length === 0 && !(await findGap(repository, config, needed, { signal })))
    return checkTypes().then(work);

  const quarantine = await Quarantine.open(repository, home);
  try {
    const previous = plan.changes.flatMap(({ name, oldId }) => {
      return oldId ?? local.get(trackingName(name))?.id ?? [];
    });
    const attempt = async (wants: ObjectId[]): Promise<string | undefined> => {
      await FETCHES.use(signal, () =>
        transfer.download(wants, { plan, local, previous, quarantine, exchange }),
      );
      // The pack was cut at or below these, so the walk is about as long as the pack.
      const stops = [...exchange.haves, ...exchange.localOnlyTips].filter((id) => reachable.has(id));
      return findGap(repository, config, needed, { signal, env: quarantine.env, tips: stops });
    };
    let gap = await attempt(absent.length > 0 ? absent : needed);
    // An object that was already here may have lacked its history.
    if (gap && absent.length > 0 && absent.length < needed.length) gap = await attempt(needed);
    if (gap)
      throw new DhtError(
        'incomplete-history',
        `the fetched history is incomplete, so no ref was moved: ${gap}`,
      );
    await checkTypes(quarantine.env);
    signal.throwIfAborted();
    own.packs = [...own.packs, ...(await quarantine.publish())];
    return await work();
  } finally {
    await quarantine.close();
  }
}

// One prefetch: plan it, download into a quarantine, check the objects, publish the pack, and move the refs.
import type { LimitFunction } from 'p-limit';
import { decodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import type { MovedRef, PrefetchResult, Progress, RefProblem } from '../client/api.ts';
import type { GitConfig } from '../git/config.ts';
import { checkFreeSpace } from '../git/limits.ts';
import { checkBranches, findGap, packsQuickly, presentObjects } from '../git/objects.ts';
import { Quarantine } from '../git/quarantine.ts';
import { listRefs, trackingName, updateRefs, type LocalRefs } from '../git/refs.ts';
import { readRemotes, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import type { Settings } from '../state/registrations.ts';
import { newExchange, type Exchange } from '../transfer/exchange.ts';
import type { Journal } from './journal.ts';
import type { PartialPlans } from './partial-plan.ts';
import { planPrefetch, type Plan, type PlannedChange } from './plan.ts';
import { FETCHES } from './slots.ts';
import { REFLOG_MESSAGE, unlistedPrefetchRefs, whyNoRefs } from './stray-refs.ts';

/** A download of up to this many objects is first checked in the quicker way. */
const FEW_OBJECTS = 1000;

/** The repository that prefetches write to, which all its remotes share. */
export interface Destination {
  repository: Repository;
  home: string;
  journal: Journal;
  /** The mutex for writing the repository's packs, which the caller of `prefetch` must hold. */
  exclusively: LimitFunction;
  /** Prefetches what `changes` need in submodules. Returns why a ref must not move yet, for each that must not. */
  prepareSubmodules(job: PrefetchJob, changes: PlannedChange[]): Promise<Map<RefName, string>>;
  /** By remote, the commits that were last downloaded for refs which are not written. */
  unnamedTips: Map<string, ObjectId[]>;
}

/** The user's settings for a repository, and its Git configuration. A change of either makes a new object. */
export interface PrefetchSettings extends Settings {
  config: GitConfig;
}

export interface RunOptions {
  signal: AbortSignal;
  onProgress?: (progress: Progress) => void;
}

export type PrefetchJob = Destination & PrefetchSettings & RunOptions & { remote: Remote };

export interface DownloadStep {
  plan: Plan;
  local: LocalRefs;
  /** The old values of the refs that will move. */
  previous: ObjectId[];
  /** Commits from earlier prefetches that no ref names. */
  unnamed: ObjectId[];
  quarantine: Quarantine;
  exchange: Exchange;
}

export interface Source {
  /** The URL, without credentials. */
  url: string;
  refs: ClusterRefs;
  partialPlans?: PartialPlans;
  download(wants: ObjectId[], step: DownloadStep): Promise<void>;
  /** Runs when all objects are in the repository, before any ref moves. */
  beforeRefs?(plan: Plan, local: LocalRefs): Promise<void>;
}

export interface PrefetchOutcome {
  result: PrefetchResult;
  exchange: Exchange;
  /** Whether a ref was not written, because it is locked or a submodule is not ready. A later attempt may succeed. */
  refused: boolean;
}

/** An empty remote fits a repository of either format. */
export function checkObjectFormat({ hash, refs }: ClusterRefs, config: GitConfig, url: string): void {
  if (hash === config.hash || refs.size === 0) return;
  const data = { url, remoteFormat: hash.name, localFormat: config.hash.name };
  const message = `the object format is ${hash.name} at ${url}, but ${config.hash.name} here; check the URL`;
  throw new DhtError('object-format-mismatch', message, data);
}

/** Updates one remote's refs under refs/prefetch/ to match `source.refs`. */
export async function prefetch(job: PrefetchJob, source: Source): Promise<PrefetchOutcome> {
  const { repository, config, remote, branches, signal } = job;
  const { url, partialPlans } = source;
  checkObjectFormat(source.refs, config, url);
  const exchange = newExchange(url, 'fetch', 'prefetch');
  const partial = await partialPlans?.select(job, source.refs);
  const { listed, local } = partial ?? { listed: source.refs, local: await listRefs(repository, signal) };
  const others = readRemotes(config).filter(({ name }) => name !== remote.name);
  const plan = planPrefetch({ remote, others, listed, local, branches, ignoreCase: config.foldsRefNames });
  const writesRefs = whyNoRefs(config) === undefined;
  const refusals = await withObjects(
    job,
    source,
    { plan, local, exchange, isPartial: Boolean(partial) },
    async () => {
      await source.beforeRefs?.(plan, local);
      if (!writesRefs) {
        job.unnamedTips.set(
          remote.name,
          plan.changes.flatMap(({ source, newId }) => (source.startsWith(BRANCHES) && newId) || []),
        );
        return updateRefs(repository, unlistedPrefetchRefs(remote, local, listed), REFLOG_MESSAGE);
      }
      const waiting = await job.prepareSubmodules(job, plan.changes);
      const ready = plan.changes.filter(({ name }) => !waiting.has(name));
      return new Map([...waiting, ...(await updateRefs(repository, ready, REFLOG_MESSAGE))]);
    },
  );

  const moved: MovedRef[] = [];
  const refused: RefProblem[] = [];
  for (const { name, source, oldId, newId } of writesRefs ? plan.changes : []) {
    if (refusals.has(name)) refused.push({ ref: decodeText(source), message: refusals.get(name)! });
    else moved.push({ ref: decodeText(name), source: decodeText(source), oldId, newId });
  }
  const result = {
    remote: remote.name,
    moved,
    problems: [...plan.problems, ...refused],
    objects: exchange.objects,
    bytes: exchange.bytesReceived,
    milliseconds: Date.now() - exchange.at,
  };
  if (writesRefs && refused.length === 0) partialPlans?.succeeded(job, source.refs, result, local.size);
  return { result, exchange, refused: refused.length > 0 };
}

/** Runs `work` once the repository holds all that the plan's refs and tags reach, and while `git gc` cannot drop it. */
async function withObjects<T>(
  job: PrefetchJob,
  source: Source,
  {
    plan,
    local,
    exchange,
    isPartial,
  }: Pick<DownloadStep, 'plan' | 'local' | 'exchange'> & { isPartial: boolean },
  work: () => Promise<T>,
): Promise<T> {
  const { repository, config, home, journal, signal } = job;
  const reachable = new Set([...local.values()].map(({ id }) => id));
  const tips = new Set(plan.changes.flatMap(({ newId }) => (newId && !reachable.has(newId) ? [newId] : [])));
  const tagged = plan.tags.flatMap(({ id, follows }) => (follows ? [id, follows] : [id]));
  const present = await presentObjects(repository, [...tips, ...tagged], { signal });
  // Tags that point into the rest of the new history need no want: the download includes them.
  const tags = plan.tags
    .filter(({ id, follows }) => !present.has(id) && (!follows || present.has(follows) || tips.has(follows)))
    .map(({ id }) => id);
  const needed = [...new Set([...tips, ...tags])];
  const absent = needed.filter((id) => !present.has(id));
  const branches = plan.changes.map(({ source, newId }) => [source, newId] as const);
  const checkTypes = (env?: NodeJS.ProcessEnv): Promise<void> =>
    checkBranches(repository, branches, { signal, env });
  const known = isPartial ? [...reachable] : undefined;
  if (absent.length === 0 && !(await findGap(repository, config, needed, { signal, tips: known })))
    return checkTypes().then(work);

  await checkFreeSpace(repository.objectFolder, 'a prefetch');
  const unnamed = [
    ...(await presentObjects(repository, job.unnamedTips.get(job.remote.name) ?? [], { signal })),
  ];
  return Quarantine.use(repository, home, async (quarantine) => {
    const previous = plan.changes.flatMap(
      ({ name, oldId }) => oldId ?? local.get(trackingName(name))?.id ?? [],
    );
    const attempt = async (wants: ObjectId[], unnamed: ObjectId[]): Promise<string | undefined> => {
      await FETCHES.use(signal, () =>
        source.download(wants, { plan, local, previous, unnamed, quarantine, exchange }),
      );
      // The pack's history ends at or below these commits, so a check that stops there is about as long as the pack.
      const stops = [...exchange.haves, ...exchange.localOnlyTips].filter((id) => reachable.has(id));
      const options = { signal, env: quarantine.env, tips: stops };
      const isSmall = exchange.objects <= FEW_OBJECTS && stops.length > 0 && !config.partial;
      if (isSmall && (await packsQuickly(repository, needed, options))) return undefined;
      return findGap(repository, config, needed, options);
    };
    let gap = await attempt(absent.length > 0 ? absent : needed, unnamed);
    // An object that was already here may have lacked its history.
    if (gap && (unnamed.length > 0 || (absent.length > 0 && absent.length < needed.length)))
      gap = await attempt(needed, []);
    const problem = 'the fetched history is incomplete, so no ref was moved';
    if (gap) throw new DhtError('incomplete-history', `${problem}: ${gap}`, { url: source.url });
    await checkTypes(quarantine.env);
    signal.throwIfAborted();
    journal.packs = [...journal.packs, ...(await quarantine.publish())];
    return work();
  });
}

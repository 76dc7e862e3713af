// Keeps the cost of a prefetch from growing with the number of branches.
import { encodeText } from '../../shared/bytes.ts';
import { BRANCHES, expansions, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import type { PrefetchResult } from '../client/api.ts';
import type { GitConfig } from '../git/config.ts';
import { readRefs, trackingName, type LocalRefs } from '../git/refs.ts';
import { fillPattern, matchPattern, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { prefetchRefspecs } from './plan.ts';

/** With fewer local refs, listing them all is quick, and a request can offer them all as haves. */
const MANY_REFS = 2000;
/** Beside the changed refs, a plan has this many recently changed ones and as many with short names, as haves. */
const EXTRA_REFS = 200;

interface Target {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
  branches: readonly string[];
  signal: AbortSignal;
}

/** Some of a remote's refs, and the local refs that belong to those. */
export interface PartialRefs {
  listed: ClusterRefs;
  local: LocalRefs;
}

/** The refs that a prefetch has left up to date, and the settings that it had. */
interface Baseline extends Pick<Target, 'config' | 'branches'> {
  listed: ClusterRefs;
  /** Branches with short names, such as `main` and `release/4`, are mostly those that others start from. */
  short: RefName[];
  recent: RefName[];
  /** These are planned again, so that their problems stay in the status. */
  troubled: RefName[];
}

/**
 * Lets the prefetches of one remote plan only the refs that have changed since the last. Each prefetch calls `select`,
 * and `succeeded` if it has written all its refs. After any other outcome the next plan has all refs again.
 */
export class PartialPlans {
  private baseline: Baseline | undefined;
  /** What the running prefetch has started from, if its plan is partial. */
  private running: { baseline: Baseline; changed: Set<RefName> } | undefined;

  /** Makes the next plan a full one. */
  reset(): void {
    this.baseline = undefined;
  }

  /** Returns undefined if the plan must have all refs. */
  async select(target: Target, listed: ClusterRefs): Promise<PartialRefs | undefined> {
    const { baseline } = this;
    this.baseline = this.running = undefined;
    if (baseline?.config !== target.config || baseline.branches !== target.branches) return undefined;
    const changed = listed.refs.differencesFrom(baseline.listed.refs);
    if (changed.length > MANY_REFS) return undefined;
    const head = listed.refs.get('HEAD')?.symref;
    const others = [...(head ? [head] : []), ...baseline.short, ...baseline.recent, ...baseline.troubled];
    const { sources, localNames } = relatedRefs(target.remote, [...changed, ...others]);
    const local = await readRefs(target.repository, localNames, target.signal);
    if (!local) return undefined;
    this.running = { baseline, changed: new Set(changed) };
    return { listed: listed.only(['HEAD', ...sources]), local };
  }

  /** `localRefs` is the number of refs that the plan has started from. */
  succeeded(target: Target, listed: ClusterRefs, result: PrefetchResult, localRefs: number): void {
    const { config, branches } = target;
    const { running } = this;
    const moved = result.moved.map(({ source }) => encodeText(source));
    // Names that differ only in case can collide, which shows only among all refs.
    if (config.foldsRefNames || (!running && localRefs + moved.length < MANY_REFS)) return;
    // Someone else has changed a prefetched ref, and may have changed others too.
    if (running && moved.some((source) => !running.changed.has(source))) return;
    const shortest = (): RefName[] =>
      listed.refs
        .keys(BRANCHES)
        .toSorted((a, b) => a.length - b.length)
        .slice(0, EXTRA_REFS);
    this.baseline = {
      config,
      branches,
      listed,
      short: running?.baseline.short ?? shortest(),
      recent: [...new Set([...moved, ...(running?.baseline.recent ?? [])])].slice(0, EXTRA_REFS),
      troubled: result.problems.map(({ ref }) => encodeText(ref)),
    };
  }
}

/** The local refs that a plan reads for `names`, and all of the remote's refs that a refspec maps to those. */
function relatedRefs(remote: Remote, names: RefName[]): { sources: Set<RefName>; localNames: RefName[] } {
  const refspecs = prefetchRefspecs(remote);
  const sources = new Set(names);
  const localNames = new Set(names.filter((name) => name.startsWith(TAGS)));
  function addDestination(name: RefName): void {
    localNames.add(name).add(trackingName(name));
    for (const { source, destination } of refspecs) {
      const part = matchPattern(destination, name);
      if (part !== undefined && source.includes('*')) sources.add(fillPattern(source, part));
    }
  }
  for (const { source, destination } of refspecs.filter(({ source }) => !source.includes('*'))) {
    for (const name of expansions(source)) sources.add(name);
    addDestination(destination);
  }
  // The loop also visits the sources that it adds.
  for (const name of sources) {
    for (const { source, destination } of refspecs) {
      const part = matchPattern(source, name);
      if (part !== undefined) addDestination(fillPattern(destination, part));
    }
  }
  return { sources, localNames: [...localNames] };
}

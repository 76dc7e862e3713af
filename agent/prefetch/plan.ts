// Decides what a prefetch changes. It reads nothing and writes nothing.
import { decodeText, encodeText, type ByteString } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, expansions, isValidRefName, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';
import type { RefProblem } from '../client/api.ts';
import type { LocalRefs, RefChange } from '../git/refs.ts';
import { fillPattern, matchPattern, type Refspec, type Remote } from '../git/remotes.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';

export interface PlannedChange extends RefChange {
  source: RefName;
}

/** A tag whose objects `git fetch` would download. */
interface PlannedTag {
  id: ObjectId;
  /** If present, the tag is fetched only when the repository has this object. */
  follows?: ObjectId;
}

export interface Plan {
  changes: PlannedChange[];
  tags: PlannedTag[];
  problems: RefProblem[];
}

interface PlanInput {
  remote: Remote;
  /** The repository's other remotes, whose refs are never pruned. */
  others: Remote[];
  /** The refs that the remote lists. */
  listed: ClusterRefs;
  local: LocalRefs;
  branches: readonly string[];
  /** Whether the file system treats `Foo` and `foo` as one name. */
  ignoreCase: boolean;
}

/** Tests refs against patterns of branch names, short or full. A ref that is not a branch always passes. */
export function branchFilter(patterns: readonly string[]): (ref: RefName) => boolean {
  const short = patterns.map((pattern) => pattern.replace(/^(!?)refs\/heads\//, '$1'));
  const included = short.filter((pattern) => !pattern.startsWith('!')).map(encodeText);
  const excluded = short
    .filter((pattern) => pattern.startsWith('!'))
    .map((pattern) => encodeText(pattern.slice(1)));
  return (ref) => {
    if (!ref.startsWith(BRANCHES)) return true;
    const matches = (pattern: string): boolean => matchesWildcard(pattern, ref.slice(BRANCHES.length));
    return (included.length === 0 || included.some(matches)) && !excluded.some(matches);
  };
}

/** The refspecs that have a destination, rewritten as `git fetch --prefetch` does. */
export function prefetchRefspecs({ refspecs }: Remote): Refspec[] {
  return refspecs
    .filter(({ negative, source, destination }) => !negative && destination && !source.startsWith(TAGS))
    .map((refspec) => ({
      ...refspec,
      destination: `refs/prefetch/${refspec.destination.replace(/^refs\//, '')}`,
    }));
}

function isExcluded({ refspecs }: Remote, name: RefName): boolean {
  return refspecs.some(({ negative, source }) => negative && matchPattern(source, name) !== undefined);
}

export function planPrefetch(input: PlanInput): Plan {
  const problems: RefProblem[] = input.listed.invalid.map((name) => ({
    ref: decodeText(name),
    message: 'the remote lists it, but it is not a valid ref name',
  }));
  const sources = mapRefs(input, (ref, message) => problems.push({ ref: decodeText(ref), message }));
  const changes = planPruning(input, sources);
  for (const [name, source] of sources) {
    const [oldId, newId] = [input.local.get(name)?.id, input.listed.resolve(source)];
    if (oldId !== newId) changes.push({ name, source, oldId, newId });
  }
  changes.sort((a, b) => (a.name < b.name ? -1 : 1));
  return { changes, tags: planTags(input), problems };
}

/** Each ref under refs/prefetch/ that should exist, with its source. */
function mapRefs(input: PlanInput, report: (ref: RefName, message: string) => void): Map<RefName, RefName> {
  const { remote, listed, local, branches, ignoreCase } = input;
  const selected = branchFilter(branches);
  const pairs: [name: RefName, source: RefName][] = [];
  for (const { source, destination } of prefetchRefspecs(remote)) {
    if (source.includes('*')) {
      for (const ref of listed.refs.keys(source.slice(0, source.indexOf('*')))) {
        const part = matchPattern(source, ref);
        if (part !== undefined && listed.resolve(ref)) pairs.push([fillPattern(destination, part), ref]);
      }
      continue;
    }
    const ref = expansions(source).find((name) => listed.resolve(name));
    if (ref) pairs.push([destination, ref]);
    else report(source, 'a refspec names it, but the remote has no such ref');
  }

  // A file system that folds case lists `feature/two` as `Feature/two` if it has that folder, so the listed name is used.
  const fold = (name: RefName): string => (ignoreCase ? decodeText(name).normalize().toLowerCase() : name);
  const listedAs = new Map(ignoreCase ? [...local.keys()].map((name) => [fold(name), name]) : []);
  const sources = new Map<RefName, RefName>();
  const [files, folders] = [new Map<string, RefName>(), new Map<string, RefName>()];
  // If two refs collide, the one that exists already is kept.
  const rank = (name: RefName): number => (local.has(name) ? 0 : listedAs.has(fold(name)) ? 1 : 2);
  for (const [name, source] of pairs.sort(([a], [b]) => rank(a) - rank(b))) {
    const key = fold(name);
    if (isExcluded(remote, source) || !selected(source) || files.get(key) === source) continue;
    const above = ignoreCase ? [...key.matchAll(/\//g)].map(({ index }) => key.slice(0, index)) : [];
    const colliding =
      files.get(key) ?? folders.get(key) ?? above.map((folder) => files.get(folder)).find(Boolean);
    if (colliding) report(source, `it would be stored in the same place as ${decodeText(colliding)}`);
    else if (!isValidRefName(name))
      report(source, `a refspec maps it to the invalid name ${decodeText(name)}`);
    else {
      files.set(key, source);
      for (const folder of above) folders.set(folder, source);
      sources.set(local.has(name) ? name : (listedAs.get(key) ?? name), source);
    }
  }
  return sources;
}

function planPruning(input: PlanInput, wanted: ReadonlyMap<RefName, RefName>): PlannedChange[] {
  const { remote, others, local } = input;
  const own = prefetchRefspecs(remote);
  const foreign = others.flatMap(prefetchRefspecs);
  const specificity = ({ destination }: Refspec): number => destination.replace('*', '').length;
  const changes: PlannedChange[] = [];
  for (const [name, { id }] of local) {
    if (wanted.has(name)) continue;
    const part = ({ destination }: Refspec): ByteString | undefined => matchPattern(destination, name);
    const match = own.find((refspec) => part(refspec) !== undefined);
    // A ref is left to another remote whose refspec matches it at least as specifically.
    if (
      !match ||
      foreign.some((refspec) => part(refspec) !== undefined && specificity(refspec) >= specificity(match))
    )
      continue;
    changes.push({ name, source: fillPattern(match.source, part(match)!), oldId: id });
  }
  return changes;
}

function planTags({ remote, listed, local }: PlanInput): PlannedTag[] {
  const storing = remote.refspecs.filter(({ negative, destination }) => !negative && destination);
  const named = storing.filter(({ source }) => source.startsWith(TAGS));
  const tags: PlannedTag[] = [];
  for (const [name, { id, peeled }] of listed.refs.entries(TAGS)) {
    if (!id || local.get(name)?.id === id || isExcluded(remote, name)) continue;
    if (remote.tags === 'all' || named.some(({ source }) => matchPattern(source, name) !== undefined))
      tags.push({ id });
    else if (remote.tags === 'follow' && peeled && storing.length > 0 && !local.has(name))
      tags.push({ id, follows: peeled });
  }
  return tags;
}

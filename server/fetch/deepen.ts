import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { COMMIT } from '../../shared/git/object.ts';
import { expansions } from '../../shared/git/ref-name.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { commitRange, reachesAll } from '../../shared/graph/commit-range.ts';
import { boundaryAtDepth, boundaryByRange, type Boundary } from '../../shared/graph/shallow.ts';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { resolveRef } from '../repository/ref-listing.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { knownCommits } from './negotiation.ts';

/** The depth that `git fetch --unshallow` asks for. */
const INFINITE_DEPTH = 2 ** 31 - 1;

export interface DeepenRequest {
  wants: ObjectId[];
  /** The client's shallow boundary. */
  shallows: ObjectId[];
  /** 0 if not given, as is `deepenSince`. */
  depth: number;
  deepenRelative: boolean;
  deepenSince: number;
  deepenNot: ByteString[];
}

/** How a fetch moves the client's shallow boundary. */
export interface Deepening {
  /** Commits that join the boundary, and ones that leave it. */
  shallows: Position[];
  unshallows: Position[];
  /** The old boundary and the new. No walk crosses either. */
  boundary: Position[];
}

export function deepens({ depth, deepenSince, deepenNot }: DeepenRequest): boolean {
  return depth > 0 || deepenSince > 0 || deepenNot.length > 0;
}

export async function deepen(
  snapshot: Snapshot,
  request: DeepenRequest,
  pace: TimeSlice,
): Promise<Deepening> {
  const old = new Set(await knownCommits(await snapshot.objects(), request.shallows));
  if (!deepens(request)) return { shallows: [], unshallows: [], boundary: [...old] };
  // All of the boundary goes, also where it belongs to a branch that is not being fetched.
  if (request.depth >= INFINITE_DEPTH) return { shallows: [], unshallows: [...old], boundary: [...old] };
  const { shallow, interior } = await newBoundary(snapshot, request, old, pace);
  const shallows = shallow.filter((commit) => !old.has(commit));
  return {
    shallows,
    unshallows: [...old].filter((commit) => interior.has(commit)),
    boundary: [...old, ...shallows],
  };
}

async function newBoundary(
  snapshot: Snapshot,
  request: DeepenRequest,
  old: ReadonlySet<Position>,
  pace: TimeSlice,
): Promise<Boundary> {
  const { depth, deepenSince, deepenNot } = request;
  const objects = await snapshot.objects();
  const wants = await knownCommits(objects, request.wants);
  if (depth === 0) {
    const ids = await Promise.all(deepenNot.map((name) => expandRef(snapshot, name)));
    const isTooOld = (commit: Position): boolean => objects.time(commit) < deepenSince;
    return boundaryByRange(objects, wants, { excluded: await knownCommits(objects, ids), isTooOld }, pace);
  }
  if (deepenSince > 0 || deepenNot.length > 0) {
    throw new DhtError(
      'invalid-argument',
      'a depth cannot be combined with a date or an excluded ref; give only one',
    );
  }
  if (!request.deepenRelative) return boundaryAtDepth(objects, wants, depth, pace);
  return boundaryAtDepth(objects, await stillReached(snapshot, [...old], wants, pace), depth + 1, pace);
}

/** Those of `commits` that the wants or any ref reach. */
async function stillReached(
  snapshot: Snapshot,
  commits: Position[],
  wants: Position[],
  pace: TimeSlice,
): Promise<Position[]> {
  const objects = await snapshot.objects();
  if (await reachesAll(objects, wants, commits, pace)) return commits;
  const tips = new Set(wants);
  for (const { value } of (await snapshot.refs()).scan('refs/')) {
    const tip = value.kind === 'id' ? objects.require(value.peeled ?? value.id) : undefined;
    if (tip !== undefined && objects.type(tip) === COMMIT) tips.add(tip);
    if (pace.due) await pace.yield();
  }
  const lost = new Set((await commitRange(objects, commits, tips, pace)).commits);
  return commits.filter((commit) => !lost.has(commit));
}

async function expandRef(snapshot: Snapshot, name: ByteString): Promise<ObjectId> {
  const refs = await snapshot.refs();
  const found = expansions(name).flatMap((full) => resolveRef(refs, refs.get(full)?.value)?.id ?? []);
  if (found.length === 1) return found[0];
  throw found.length === 0
    ? new DhtError('ref-not-found', `there is no ref "${shown(name)}" to exclude; name a branch or tag`)
    : new DhtError('ambiguous-ref', `"${shown(name)}" names several refs; give its full name`);
}

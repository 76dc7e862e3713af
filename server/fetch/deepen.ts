import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { expansions } from '../../shared/git/ref-name.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { boundaryAtDepth, boundaryByRange, deepenedBoundary } from '../../shared/graph/shallow.ts';
import type { Boundary } from '../../shared/graph/shallow.ts';
import { resolveRef, type Snapshot } from '../repository/snapshot.ts';
import { knownCommits } from './reachability.ts';

/** The depth that `git fetch --unshallow` asks for. */
export const INFINITE_DEPTH = 2 ** 31 - 1;

export interface DeepenRequest {
  wants: ObjectId[];
  /** The client's shallow boundary. */
  shallows: ObjectId[];
  /** `depth` and `deepenSince` are 0 if the client did not give them. */
  depth: number;
  /** `depth` is added to the client's present depth, as by `git fetch --deepen`. */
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
  slice: TimeSlice,
): Promise<Deepening> {
  const old = new Set(await knownCommits(await snapshot.objects(), request.shallows));
  if (!deepens(request)) return { shallows: [], unshallows: [], boundary: [...old] };
  // `--unshallow` removes the whole boundary, also that of a branch that is not being fetched.
  if (request.depth >= INFINITE_DEPTH) return { shallows: [], unshallows: [...old], boundary: [...old] };
  const { shallow, interior } = await newBoundary(snapshot, request, old, slice);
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
  slice: TimeSlice,
): Promise<Boundary> {
  const { depth, deepenSince, deepenNot } = request;
  const objects = await snapshot.objects();
  const wants = await knownCommits(objects, request.wants);
  if (depth === 0) {
    const ids = await Promise.all(deepenNot.map((name) => expandRef(snapshot, name)));
    const isTooOld = (commit: Position): boolean => objects.time(commit) < deepenSince;
    return boundaryByRange(objects, wants, { excluded: await knownCommits(objects, ids), isTooOld }, slice);
  }
  const conflict = 'a depth cannot be combined with a date or an excluded ref; give only one';
  if (deepenSince > 0 || deepenNot.length > 0) throw new DhtError('invalid-argument', conflict);
  if (!request.deepenRelative) return boundaryAtDepth(objects, wants, depth, slice);
  return deepenedBoundary(objects, wants, { shallow: old, steps: depth }, slice);
}

async function expandRef(snapshot: Snapshot, name: ByteString): Promise<ObjectId> {
  const refs = await snapshot.refs();
  const found = expansions(name).flatMap((full) => resolveRef(refs, refs.get(full)?.value)?.id ?? []);
  if (found.length === 1) return found[0];
  const ref = shown(name);
  throw found.length === 0
    ? new DhtError('ref-not-found', `there is no ref "${ref}" to exclude; name a branch or tag`, { ref })
    : new DhtError('ambiguous-ref', `"${ref}" names several refs; give its full name`, { ref });
}

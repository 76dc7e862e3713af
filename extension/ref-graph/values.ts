// Turns a ref's updates into a graph, in which each value leads to the nearest earlier value that it contains.
import type { RefUpdateRecord } from '../../agent/client/index.ts';
import type { Vertex } from '../explain/lanes.ts';
import { valueOf } from '../model/ref-history.ts';

/** The history below the oldest value that the present one contains. */
const BASE = 'base';
/** A parent that is not drawn, which gives a line a dotted end. */
const UNDRAWN = 'undrawn';

export interface RefValue extends Vertex {
  /** The last row may stand for older commits, and has no update. */
  update?: RefUpdateRecord;
  /** The earlier update whose value this one builds on. */
  basis?: RefUpdateRecord;
  /** `unknown`: a force push came later, and the commits that would tell are not on this machine. */
  fate: 'kept' | 'dropped' | 'unknown';
}

/** `updates` has the newest first. `ancestors` is the agent's `ancestry` of their values, and may lack some. */
export function linkValues(
  updates: RefUpdateRecord[],
  ancestors: Partial<Record<string, string[]>>,
): RefValue[] {
  const depth = (update: RefUpdateRecord): number => ancestors[valueOf(update)]?.length ?? 0;
  const contains = (newer: RefUpdateRecord, older: RefUpdateRecord): boolean =>
    valueOf(newer) === valueOf(older) || (ancestors[valueOf(newer)]?.includes(valueOf(older)) ?? false);

  function basisOf(update: RefUpdateRecord, earlier: RefUpdateRecord[]): RefUpdateRecord | undefined {
    const continues = update.kind === 'advanced' || update.kind === 'deleted';
    if (continues && earlier.at(0)?.newId === update.oldId) return earlier[0];
    const contained = earlier.filter((each) => each.newId && contains(update, each));
    return contained.sort((a, b) => depth(b) - depth(a)).at(0);
  }

  const bases = new Map(updates.map((update, at) => [update, basisOf(update, updates.slice(at + 1))]));
  const [present] = updates;
  const line = new Set([present]);
  for (const update of line) if (bases.get(update)) line.add(bases.get(update)!);
  // The line of the present value goes on to the last row, so that no dropped value takes its lane.
  const needsBase = !line.has(updates.at(-1)!);

  const values = updates.map((update): RefValue => {
    const basis = bases.get(update);
    const end = line.has(update) && needsBase ? BASE : UNDRAWN;
    const known = depth(update) > 0 && depth(present) > 0;
    const fate = line.has(update) || contains(present, update) ? 'kept' : known ? 'dropped' : 'unknown';
    return {
      id: String(update.version),
      parents: [basis ? String(basis.version) : end],
      update,
      basis,
      fate,
    };
  });
  return needsBase ? [...values, { id: BASE, parents: [UNDRAWN], fate: 'kept' }] : values;
}

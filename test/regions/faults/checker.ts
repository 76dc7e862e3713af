// A forced move gives up the pushes that only the lost home had, so it divides a history into epochs. The cluster's
// checker is given each: the one before must end in the set-aside copy, and the one after must start from exactly the
// version that the move reported.
import { check, type Violation } from '../../cluster/faults/checker.ts';
import type { History, Refs } from '../../cluster/faults/history.ts';

export interface ForcedMove {
  lost: string;
  heir: string;
  /** From this time on, the old home must take part in no operation that starts. */
  lostAt: number;
  /** When the request was sent that succeeded. */
  askedAt: number;
  /** The version that the move reported. */
  version: number;
  /** The name of the old home's set-aside copy, and its refs. */
  name: string;
  setAside: Refs;
  /** The refs at `version`, by the ref history of the set-aside copy. */
  promoted: Refs;
}

export interface RegionsHistory extends History {
  forcedMoves: ForcedMove[];
}

export type RegionsViolation = Omit<Violation, 'kind'> & {
  kind: Violation['kind'] | 'served without a home';
};

export function epochsOf({ initial, operations, final, forcedMoves }: RegionsHistory): History[] {
  return [...forcedMoves, undefined].map((next, at) => {
    const last = forcedMoves[at - 1];
    return {
      initial: last?.promoted ?? initial,
      operations: operations.filter(
        ({ start }) => start >= (last?.lostAt ?? 0) && start < (next?.lostAt ?? Infinity),
      ),
      final: next?.setAside ?? final,
    };
  });
}

export function checkRegions(history: RegionsHistory): RegionsViolation[] {
  const withoutHome = history.operations.filter(
    ({ outcome, start, end }) =>
      outcome === 'ok' && history.forcedMoves.some(({ lostAt, askedAt }) => start >= lostAt && end < askedAt),
  );
  return [
    ...epochsOf(history).flatMap(check),
    // A fetch of objects that a replica has says nothing of refs, and needs no home.
    ...withoutHome
      .filter(({ want }) => !want)
      .map((operation) => ({ kind: 'served without a home' as const, ref: '', operations: [operation] })),
  ];
}

import { chainOf } from '../../cluster/faults/checker.ts';
import { tally } from '../../cluster/faults/run.ts';
import { epochsOf, type RegionsHistory } from './checker.ts';
import type { Rig } from './rig.ts';

/** The commits that only set-aside copies have. */
export function setAsideCommits(history: RegionsHistory) {
  const epochs = epochsOf(history);
  const commits = history.forcedMoves.flatMap(({ promoted }, at) =>
    Object.keys(promoted).flatMap((ref) => {
      const chain = [...chainOf(epochs[at], ref).keys()];
      return chain.slice(chain.indexOf(promoted[ref]) + 1);
    }),
  );
  return new Set(commits);
}

export function summarize({ faults, moves, side, federation }: Rig, history: RegionsHistory) {
  const { operations, forcedMoves } = history;
  const applied = new Set(
    epochsOf(history).flatMap((epoch) =>
      Object.keys(epoch.initial).flatMap((ref) => [...chainOf(epoch, ref).keys()]),
    ),
  );
  const seconds = (operations.at(-1).end - operations[0].start) / 1000;
  const slowest = operations.reduce((max, { start, end }) => Math.max(max, end - start), 0);
  const duringFaults = operations.filter(({ start }) =>
    faults.some((fault) => start >= fault.start && start < fault.end),
  );
  const answered = (some: typeof operations) =>
    `${((100 * some.filter(({ error }) => !error).length) / some.length).toFixed(0)}% of ${some.length}`;
  return [
    `${operations.length} operations and ${faults.length} faults in ${seconds.toFixed(0)} s`,
    `  Answered: ${answered(operations)}, and ${answered(duringFaults)} during faults`,
    ...tally(operations, ({ kind, outcome, updates, error }) => {
      const late = outcome === 'unknown' && applied.has(updates?.[0].to);
      return `${kind}, ${outcome}${late ? ' and applied' : ''}${outcome === 'refused' && error ? ' with an error' : ''}`;
    }),
    ...tally(operations, ({ client }) => `by ${client}`),
    ...tally(operations, ({ node }) => `in ${federation.nodes[node].region}`),
    ...tally(side.operations, ({ kind, error }) => `${kind}, ${error ? 'failed' : 'ok'}`),
    ...tally(moves, ({ error }) => `move, ${error ? 'failed' : 'ok'}`),
    ...tally(faults, ({ kind }) => kind),
    `  ${forcedMoves.length} forced moves left ${setAsideCommits(history).size} commits in set-aside copies.`,
    `  The slowest operation took ${(slowest / 1000).toFixed(1)} s.`,
  ].join('\n');
}

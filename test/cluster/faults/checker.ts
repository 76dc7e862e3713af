// Each ref is a compare-and-swap register. Since values are unique, its final value gives the order of all the
// updates that applied, whatever their clients were told, and no search is needed.
import type { History, Operation } from './history.ts';

export interface Violation {
  kind: 'lost push' | 'refused push applied' | 'unwritten value' | 'not linearizable' | 'torn push';
  ref: string;
  operations: Operation[];
}

/** A ref's values, oldest first, each with its place and the push that wrote it. */
type Chain = Map<string, { place: number; push?: Operation }>;

export function check(history: History): Violation[] {
  const chains = new Map(Object.keys(history.initial).map((ref) => [ref, chainOf(history, ref)]));
  return [
    ...[...chains].flatMap(([ref, chain]) => [
      ...outcomes(history, ref, chain),
      ...order(history, ref, chain),
    ]),
    ...wholeness(history, chains),
  ];
}

export function chainOf({ operations, final }: History, ref: string): Chain {
  const writers = new Map<string, { from: string; push: Operation }>();
  for (const push of operations)
    for (const update of push.updates ?? [])
      if (update.ref === ref) writers.set(update.to, { ...update, push });
  const values = [final[ref]];
  while (writers.has(values.at(-1))) values.push(writers.get(values.at(-1)).from);
  return new Map(values.reverse().map((value, place) => [value, { place, push: writers.get(value)?.push }]));
}

function* outcomes({ initial, operations }: History, ref: string, chain: Chain): Generator<Violation> {
  if (!chain.has(initial[ref])) yield { kind: 'unwritten value', ref, operations: [] };
  for (const operation of operations) {
    const { outcome, updates, saw, kind } = operation;
    const found = { ref, operations: [operation] };
    const update = updates?.find((each) => each.ref === ref);
    if (update && outcome === 'ok' && !chain.has(update.to)) yield { kind: 'lost push', ...found };
    if (update && outcome === 'refused' && chain.has(update.to))
      yield { kind: 'refused push applied', ...found };
    // A read must list every ref.
    if (saw && (ref in saw || kind !== 'push') && !chain.has(saw[ref]))
      yield { kind: 'unwritten value', ...found };
  }
}

/**
 * Each update needs a moment after the start of its push and of all that saw an earlier value, and before the end
 * of its push and of all that saw its value or a later one. The ref is linearizable exactly if each has one.
 */
function* order({ operations }: History, ref: string, chain: Chain): Generator<Violation> {
  const steps = [...chain.values(), { push: undefined }].map(({ push }) => ({
    after: push ? [push] : [],
    // A push of unknown outcome may apply after its client has given up.
    before: push?.outcome === 'ok' ? [push] : [],
  }));
  for (const operation of operations) {
    const seen = chain.get(operation.saw?.[ref]);
    if (seen) {
      steps[seen.place].before.push(operation);
      steps[seen.place + 1].after.push(operation);
    }
    if (!operation.moved?.includes(ref)) continue;
    const left = chain.get(operation.updates.find((update) => update.ref === ref).from);
    if (left?.place === chain.size - 1) yield { kind: 'not linearizable', ref, operations: [operation] };
    else if (left) steps[left.place + 1].before.push(operation);
  }
  let latest: Operation | undefined;
  for (const { after, before } of steps) {
    for (const operation of after) if (!latest || operation.start > latest.start) latest = operation;
    const earlier = before.find(({ end }) => latest && end < latest.start);
    if (earlier) yield { kind: 'not linearizable', ref, operations: [latest, earlier] };
  }
}

/** The final state and every read hold all of an atomic push, or none of it. */
function* wholeness({ operations, final }: History, chains: Map<string, Chain>): Generator<Violation> {
  const place = (ref: string, value: string) => chains.get(ref).get(value)?.place;
  const reads = operations.filter(({ kind, saw }) => kind !== 'push' && saw);
  for (const push of operations) {
    if (!(push.updates?.length > 1)) continue;
    const places = push.updates.map(({ ref, to }) => place(ref, to));
    if (places.every((each) => each === undefined)) continue;
    const isTorn = (refs) =>
      new Set(push.updates.map(({ ref }, at) => place(ref, refs[ref]) >= places[at])).size > 1;
    const found = { kind: 'torn push', ref: push.updates[0].ref } as const;
    if (isTorn(final)) yield { ...found, operations: [push] };
    const read = reads.find(({ saw }) => isTorn(saw));
    if (read) yield { ...found, operations: [push, read] };
  }
}

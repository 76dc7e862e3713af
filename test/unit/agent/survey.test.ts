import { expect, test, vi } from 'vitest';
import { CommitFilters } from '../../../agent/remote/commit-filters.ts';
import { findFrontier } from '../../../agent/transfer/negotiation/frontier.ts';
import { BloomFilter } from '../../../shared/bloom-filter.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Random } from '../../support/random.ts';

/** Each commit is a letter, followed by its parents. */
function walk(commits: string[], tips: string, passing: string) {
  const parents = new Map(commits.map(([id, ...rest]) => [id, rest]));
  const loaded = new Map();
  const history = {
    get: (id) => loaded.get(id),
    load: async (ids) => ids.forEach((id) => parents.has(id) && loaded.set(id, { parents: parents.get(id) })),
  };
  return findFrontier(
    history,
    [...tips],
    { has: () => false, mayHave: (id) => passing.includes(id) },
    new TimeSlice(),
  );
}

test('commits that pass by chance are refuted by an ancestor, also through a merge', async () => {
  const found = await walk(['a', 'ba', 'cb', 'dc', 'ed', 'fa', 'gef'], 'g', 'abdeg');
  expect([...found.localOnly].sort().join('')).toBe('cdefg');
  expect(found.frontier.sort()).toEqual(['a', 'b']);
  expect(found).toMatchObject({ commonTips: [], falsePositivesCaught: 3 });
});

test('the walk ends a few commits into common history', async () => {
  const found = await walk(['a', 'ba', 'cb', 'dc', 'ed', 'fe', 'gf', 'hg'], 'h', 'abcdefg');
  expect(found).toMatchObject({ frontier: ['g'], commitsChecked: 5 });
});

test('a parent that the repository lacks is never offered', async () => {
  expect((await walk(['ba'], 'b', 'a')).frontier).toEqual([]);
});

test('a walk that builds on the last one finds what a fresh one does', async () => {
  const random = new Random(1);
  const ids = Array.from({ length: 30 }, (_, at) => String(at));
  const commits = new Map(
    ids.map((id, at) => [id, { parents: random.sample(ids.slice(0, at), Math.min(at, 2)) }]),
  );
  const ancestry = (id) => [id, ...commits.get(id)!.parents.flatMap(ancestry)];
  const history = { get: (id) => commits.get(id), load: async () => {} };
  const summary = ({ localOnly, frontier, commonTips }) => [
    [...localOnly].sort(),
    frontier.sort(),
    commonTips,
  ];
  let [tips, held, lastWalk] = [['29'], ['0'], undefined];
  for (let step = 0; step < 300; step++) {
    if (random.chance(0.5)) held = ancestry(random.pick(ids));
    else tips = [...tips.slice(-2), random.pick(ids)];
    const cluster = { has: () => false, mayHave: (id) => held.includes(id) };
    lastWalk = await findFrontier({ ...history, lastWalk }, tips, cluster, new TimeSlice());
    expect(summary(lastWalk)).toEqual(summary(await findFrontier(history, tips, cluster, new TimeSlice())));
  }
});

test('while nothing local changes, only the oldest local commit is looked up again', async () => {
  const history = { get: (id) => ({ parents: id === '0' ? [] : [String(id - 1)] }), load: async () => {} };
  const mayHave = vi.fn(() => false);
  const cluster = { has: (id) => id === '0', mayHave };
  const lastWalk = await findFrontier(history, ['1000'], cluster, new TimeSlice());
  mayHave.mockClear();
  expect((await findFrontier({ ...history, lastWalk }, ['1000'], cluster, new TimeSlice())).frontier).toEqual(
    ['0'],
  );
  expect(mayHave.mock.calls).toEqual([['1']]);
});

const id = (n: number) => n.toString(16).padStart(2, '0').repeat(20);

function answer(version: number, ids: number[], filtersComplete = false, epoch = 'one') {
  const filter = BloomFilter.sized(100, 24);
  for (const n of ids) filter.add(Buffer.from(id(n), 'hex'));
  return { cursor: { epoch, version }, filters: [filter], filtersComplete };
}

test('filters survive repeated and overtaken answers, but not a new epoch or a malformed filter', () => {
  const filters = new CommitFilters();
  const passing = () => [1, 2, 3].filter((n) => filters.mayHave(id(n)));
  filters.apply(answer(1, [1], true));
  filters.apply(answer(2, [2]));
  filters.apply(answer(2, [2]));
  expect([filters.count, passing()]).toEqual([2, [1, 2]]);
  filters.apply(answer(3, [3]));
  filters.apply(answer(2, [1, 2], true));
  expect([filters.count, passing()]).toEqual([2, [1, 2, 3]]);
  filters.apply(answer(1, [3], true, 'two'));
  expect(passing()).toEqual([3]);
  filters.apply({ cursor: { epoch: 'two', version: 2 }, filters: [{ bits: Buffer.alloc(3), hashes: 1 }] });
  expect([filters.known, passing()]).toEqual([false, [1, 2, 3]]);
});

import { expect, test } from 'vitest';
import { CommitFilters } from '../../../agent/cluster/commit-filters.ts';
import { survey } from '../../../agent/negotiation/survey.ts';
import { BloomFilter } from '../../../shared/bloom-filter.ts';
import { Pace } from '../../../shared/pace.ts';

/** Each commit is a letter, followed by its parents. */
function walk(commits: string[], tips: string, passing: string) {
  const parents = new Map(commits.map(([id, ...rest]) => [id, rest]));
  const loaded = new Map();
  const history = {
    get: (id) => loaded.get(id),
    load: async (ids) => ids.forEach((id) => parents.has(id) && loaded.set(id, { parents: parents.get(id) })),
  };
  return survey(history, [...tips], { has: () => false, mayHave: (id) => passing.includes(id) }, new Pace());
}

test('commits that pass by chance are refuted by an ancestor, also through a merge', async () => {
  const found = await walk(['a', 'ba', 'cb', 'dc', 'ed', 'fa', 'gef'], 'g', 'abdeg');
  expect([...found.lacking].sort().join('')).toBe('cdefg');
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

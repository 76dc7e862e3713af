import { expect, test, vi } from 'vitest';
import { recentUpdates } from '../../../server/repository/history.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Random } from '../../support/random.ts';
import { logOf } from '../reftable/samples.ts';
import { stackOf } from '../reftable/stacks.ts';

const names = (count: number) => Array.from({ length: count }, (_, i) => `refs/heads/${1000 + i}`);

test.each([1, 2, 3])('any page of the history of seed %i is that part of the whole', async (seed) => {
  const random = new Random(seed);
  const pushes = Array.from({ length: 50 }, () => random.sample(names(30), 1 + random.below(9)).sort());
  const stack = stackOf(pushes);
  const all = pushes
    .map((pushed, at) => pushed.map((name) => logOf(name, at + 1)))
    .reverse()
    .flat();
  for (let i = 0; i < 25; i++) {
    const [start, count, part] = [
      random.below(all.length),
      1 + random.below(20),
      random.pick(['', '101', '7']),
    ];
    const matches = (name: string) => name.includes(part);
    const page = await recentUpdates(stack, { from: all[start], count, matches }, new TimeSlice());
    expect(page).toEqual(
      all
        .slice(start)
        .filter(({ name }) => matches(name))
        .slice(0, count),
    );
  }
});

test('a page reads the logs of no more refs than it can hold', async () => {
  const stack = stackOf([names(5000), names(1)]);
  const log = vi.spyOn(stack, 'log');
  await recentUpdates(
    stack,
    { from: { updateIndex: 2, name: '' }, count: 10, matches: () => true },
    new TimeSlice(),
  );
  expect(log).toHaveBeenCalledTimes(10);
});

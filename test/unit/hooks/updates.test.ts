import { expect, test, vi } from 'vitest';
import { retryDelayMs } from '../../../server/hooks/webhooks/sender.ts';
import { positionOf, updatesFrom } from '../../../server/hooks/webhooks/updates.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Random } from '../../support/random.ts';
import { logOf } from '../reftable/samples.ts';
import { stackOf } from '../reftable/stacks.ts';

const names = (count: number) => Array.from({ length: count }, (_, i) => `refs/heads/${10_000 + i}`);

async function read(stack, start, { batchSize, count = Infinity } = {}) {
  const updates = [];
  for await (const update of updatesFrom(stack, start, new TimeSlice(), batchSize))
    if (updates.push(update) === count) break;
  return updates;
}

test.each([1, 2, 3])(
  'the updates of seed %i come in order from any position, in batches of any size',
  async (seed) => {
    const random = new Random(seed);
    const pushes = Array.from({ length: 30 }, () =>
      random.sample(names(12), random.pick([0, 0, 1, 1, 2, 12])).sort(),
    );
    const stack = stackOf(pushes);
    const all = pushes.flatMap((pushed, at) => pushed.map((name) => logOf(name, at + 1)));
    for (let i = 0; i < 12; i++) {
      const [at, batchSize] = [random.below(all.length), random.pick([1, 2, 3, 7, 1000])];
      const { version } = positionOf(all[at]);
      expect(await read(stack, positionOf(all[at]), { batchSize })).toEqual(all.slice(at));
      expect(await read(stack, { version, ref: '' }, { batchSize })).toEqual(
        all.filter(({ updateIndex }) => updateIndex >= version),
      );
    }
    expect(await read(stack, { version: 31, ref: '' })).toEqual([]);
  },
);

test('a push of many refs costs one read of a log for each, and resuming in it only what is delivered', async () => {
  const stack = stackOf([names(2000), names(1)]);
  const log = vi.spyOn(stack, 'log');
  const costOf = async (start, options) => (
    log.mockClear(),
    await read(stack, start, options),
    log.mock.calls.length
  );
  expect(await costOf({ version: 1, ref: '' }, { batchSize: 50 })).toBeLessThan(2200);
  expect(await costOf({ version: 1, ref: names(1000).at(-1) }, { count: 3 })).toBe(3);
  expect(await costOf({ version: 2, ref: '' })).toBe(1);
});

test('the wait doubles after each failure, up to its cap', () => {
  const timing = { firstRetryMs: 1000, maxRetryMs: 300_000 };
  for (const [failures, ceiling] of [
    [0, 1000],
    [1, 2000],
    [8, 256_000],
    [9, 300_000],
    [5000, 300_000],
  ]) {
    expect(retryDelayMs(timing, failures)).toBeLessThanOrEqual(ceiling);
    expect(retryDelayMs(timing, failures)).toBeGreaterThanOrEqual(0.75 * ceiling);
  }
});

import { expect, test } from 'vitest';
import { sparkline, summarize } from '../../../extension/ui/sparkline.ts';

const samples = (...values) => values.map((value, at) => ({ at, value }));

test('bars are scaled from zero, and a sample without an answer is marked', () => {
  expect(sparkline(samples(0, 1, 7, undefined, 4), 10)).toBe('▁▂█×▅');
  expect(sparkline(samples(0, 0), 10)).toBe('▁▁');
  expect(sparkline([], 10)).toBe('');
});

test('a bar that stands for several samples shows the worst', () => {
  expect(sparkline(samples(1, 7, 1, 1, undefined, 1, 1), 3)).toBe('█▂×');
});

test('the summary leaves out the samples without an answer', () => {
  expect(summarize(samples(10, undefined, 2, 4, 0))).toEqual({ min: 0, median: 3, max: 10 });
  expect(summarize(samples(undefined))).toBeUndefined();
});

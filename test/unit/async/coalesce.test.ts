import { setImmediate as settle } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { coalesce, throttle } from '../../../shared/async/coalesce.ts';

/** Work whose runs end only when the test says so. */
function controlledWork() {
  const runs = [];
  return { runs, work: () => new Promise((resolve, reject) => runs.push({ resolve, reject })) };
}

test('calls during a run share one more run, and get its result', async () => {
  const { runs, work } = controlledWork();
  const onIdle = vi.fn();
  const run = coalesce(work, onIdle);
  const [first, second, third] = [run(), run(), run()];
  expect(runs).toHaveLength(1);
  runs[0].resolve('old');
  expect(await first).toBe('old');
  await settle();
  expect(runs).toHaveLength(2);
  expect(onIdle).not.toHaveBeenCalled();
  runs[1].resolve('new');
  expect(await Promise.all([second, third])).toEqual(['new', 'new']);
  await settle();
  expect(runs).toHaveLength(2);
  expect(onIdle).toHaveBeenCalledOnce();
});

test('a failed run fails only its own callers', async () => {
  const { runs, work } = controlledWork();
  const run = coalesce(work);
  const [first, second] = [run(), run()];
  runs[0].reject(new Error('broken'));
  await expect(first).rejects.toThrow('broken');
  await settle();
  runs[1].resolve('mended');
  expect(await second).toBe('mended');
});

test('runs never overlap, even if a caller asks again as soon as it has its result', async () => {
  let [active, peak] = [0, 0];
  const run = coalesce(async () => {
    peak = Math.max(peak, ++active);
    await settle();
    active--;
  });
  await Promise.all([1, 2, 3].map(() => run().then(run).then(run)));
  expect(peak).toBe(1);
});

test('a throttled function runs at once, once more for the calls in its gap, and never after an abort', async () => {
  const aborter = new AbortController();
  const work = vi.fn();
  const run = throttle(1, aborter.signal, work);
  for (let call = 0; call < 5; call++) run();
  expect(work).toHaveBeenCalledTimes(1);
  await expect.poll(() => work.mock.calls.length).toBe(2);
  aborter.abort();
  throttle(1, aborter.signal, work)();
  expect(work).toHaveBeenCalledTimes(2);
});

import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { EarlyRefs } from '../../../agent/remote/early-refs.ts';

beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }));
afterEach(() => void vi.useRealTimers());

/** Runs a fetch whose helper starts `lagMs` after git's first step, and reaches the agent 60 ms later. */
function fetch(early: EarlyRefs, lagMs: number) {
  const startedAt = performance.now() + lagMs;
  early.expectHelper();
  vi.advanceTimersByTime(lagMs + 60);
  return { startedAt, refs: early.take(startedAt) };
}

const answeringWithTheTime = () => new EarlyRefs(async () => performance.now());

test('a helper never gets refs that were asked for before it started', async () => {
  const early = answeringWithTheTime();
  let shared = 0;
  for (const lagMs of [0, 30, 5, 5, 9, 10, 49, 200, 3, 500, 1]) {
    const { startedAt, refs } = fetch(early, lagMs);
    if (!refs) continue;
    expect(await refs).toBeGreaterThanOrEqual(startedAt);
    shared++;
  }
  expect(shared).toBe(7);
});

test('the delay follows the time that the last helper took to start', async () => {
  const early = answeringWithTheTime();
  expect(fetch(early, 30).refs).toBeUndefined();
  const { startedAt, refs } = fetch(early, 30);
  expect((await refs) - startedAt).toBe(4);
});

test('a helper that arrives before the request is due cancels it', () => {
  const ask = vi.fn();
  const early = new EarlyRefs(ask);
  early.expectHelper();
  expect(early.take(performance.now())).toBeUndefined();
  vi.advanceTimersByTime(1000);
  expect(ask).not.toHaveBeenCalled();
});

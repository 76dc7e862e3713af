import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { MemoryBudget, planMemory } from '../../../server/worker/memory.ts';
import { Random } from '../../support/random.ts';

const MIB = 2 ** 20;

test('caches and work leave a part of any budget to the runtime', () => {
  for (const memoryMib of [384, 512, 1024, 16_384])
    for (const cores of [1, 2, 64]) {
      const { cacheBytes, workBytes, fetchThreads } = planMemory({ memoryMib }, cores);
      expect(cacheBytes + workBytes).toBeLessThan((memoryMib - 160) * MIB);
      expect(Math.min(cacheBytes, workBytes)).toBeGreaterThanOrEqual(40 * MIB);
      expect(fetchThreads >= 1 && fetchThreads <= cores).toBe(true);
    }
});

test('--cache-mib alone changes the total, and beside --memory-mib the shares', () => {
  const usual = planMemory({}, 2);
  expect(planMemory({ cacheMib: 4000 }, 2)).toEqual({ ...usual, cacheBytes: 4000 * MIB });
  const both = planMemory({ cacheMib: 100, memoryMib: 1024 }, 2);
  expect([both.cacheBytes, both.workBytes]).toEqual([
    100 * MIB,
    usual.cacheBytes + usual.workBytes - 100 * MIB,
  ]);
  expect(() => planMemory({ cacheMib: 1000, memoryMib: 1024 }, 2)).toThrow(
    /lower it to \d+, raise --memory-mib/,
  );
});

test('small work passes large work that waits, and a waiter may leave', async () => {
  const budget = new MemoryBudget(100);
  const releaseFirst = await budget.reserve(1000);
  const aborter = new AbortController();
  const [leaving, second] = [budget.reserve(70, aborter.signal), budget.reserve(70)];
  await budget.reserve(10);
  expect([budget.reserved, budget.waiting]).toEqual([85, 2]);
  aborter.abort(new Error('left'));
  await expect(leaving).rejects.toThrow('left');
  releaseFirst();
  await second;
  expect([budget.reserved, budget.waiting]).toEqual([80, 0]);
});

test('all work gets its turn, and together never exceeds the budget', async () => {
  const random = new Random('budget');
  const budget = new MemoryBudget(1000);
  let [used, peak] = [0, 0];
  async function work(bytes: number) {
    peak = Math.max(peak, (used += bytes));
    for (let turns = random.below(4); turns >= 0; turns--) await setImmediate();
    used -= bytes;
  }
  // Small work keeps arriving until all the large work is done.
  let busy = true;
  const small = Array.from({ length: 30 }, async () => {
    while (busy) await budget.use(100, undefined, () => work(100));
  });
  const sizes = Array.from({ length: 50 }, () => 130 + random.below(620));
  await Promise.all(sizes.map((bytes) => budget.use(bytes, undefined, () => work(bytes))));
  busy = false;
  await Promise.all(small);
  expect([peak, budget.reserved]).toEqual([1000, 0]);
});

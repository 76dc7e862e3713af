import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Read } from '../../../server/browse/read.ts';
import { MIB } from '../../../server/limits.ts';
import { MemoryBudget } from '../../../server/worker/memory.ts';
import { DEFAULT_LIMITS } from '../../support/limits.ts';

const run = (
  memory: MemoryBudget,
  work: (read: Read) => Promise<unknown>,
  signal = new AbortController().signal,
) => Read.run({ memory, limits: DEFAULT_LIMITS }, { objects: async () => ({}) }, signal, work);

test('many long reads together take one slice in each pass of the event loop', async () => {
  const memory = new MemoryBudget(MIB);
  let [slices, running] = [0, 20];
  for (let started = running; started > 0; started--)
    void run(memory, async (read) => {
      for (let pause = 0; pause < 12; pause++, slices++) await read.pause();
      running--;
    });
  const passes = [];
  for (; running > 0; slices = 0) passes.push(await setImmediate().then(() => slices));
  expect(Math.max(...passes.slice(12))).toBe(1);
});

test('reads that grow past the budget together all finish, and one whose client leaves stops waiting', async () => {
  const memory = new MemoryBudget(40 * MIB);
  const peaks = [];
  async function grow(read: Read) {
    for (let step = 0; step < 10; step++) {
      read.hold(2 * MIB);
      if (read.due) await read.pause();
      peaks.push(memory.reserved);
    }
  }
  await Promise.all(Array.from({ length: 5 }, () => run(memory, grow)));
  expect([Math.min(...peaks) >= 2 * MIB, Math.max(...peaks) <= 40 * MIB, memory.reserved]).toEqual([
    true,
    true,
    0,
  ]);

  const release = await memory.reserve(Infinity);
  const client = new AbortController();
  const waiting = run(memory, grow, client.signal);
  await expect.poll(() => memory.waiting).toBe(1);
  client.abort(new Error('left'));
  await expect(waiting).rejects.toThrow('left');
  release();
  expect([memory.reserved, memory.waiting]).toEqual([0, 0]);
  await expect(run(memory, async (read) => read.hold(300 * MIB))).rejects.toMatchObject({
    reason: 'too-large',
  });
});

import { expect, test } from 'vitest';
import { spillingMemory } from '../../server/worker/spool.ts';
import { Column, ColumnMemory, findFromEnd, WideColumn, withSpareMemory } from '../../shared/column.ts';
import { Random } from '../support/random.ts';
import { sandbox } from '../support/sandbox.ts';

test.each([
  ['that is allocated', () => 40_000],
  ['that is lent with old content', () => new Uint8Array(new SharedArrayBuffer(40_960)).fill(7)],
])('columns behave as arrays in less memory than they need, %s', (_, room) => {
  const box = sandbox();
  const random = new Random('columns');
  const { memory, close } = spillingMemory(box.root, room());
  box.defer(close);
  const columns = [
    { column: new Column(memory), fill: 0, max: 2 ** 31 },
    { column: new Column(memory, -1), fill: -1, max: 2 ** 31 },
    { column: new WideColumn(memory), fill: 0, max: 2 ** 50 },
  ].map((each) => ({ ...each, model: new Map<number, number>() }));
  const wrong = [];
  for (let step = 0; step < 30_000; step++) {
    const { column, fill, max, model } = random.pick(columns);
    const index = 511 * random.below(60) + random.below(3);
    if (column.get(index) !== (model.get(index) ?? fill)) wrong.push(step);
    if (random.chance(0.7)) continue;
    model.set(index, max - 1 - step);
    column.set(index, max - 1 - step);
  }
  expect(wrong).toEqual([]);
  expect(memory.words.byteLength).toBeLessThanOrEqual(40_960);
});

test('a search from the end finds each value of an ascending column, and no other', () => {
  const column = new Column(new ColumnMemory());
  expect(findFromEnd(column, 0)).toBe(-1);
  for (let at = 0; at < 3000; at++) column.push(2 * at + 1);
  const sought = Array.from({ length: 6003 }, (_, value) => value);
  expect(sought.map((value) => findFromEnd(column, value))).toEqual(
    sought.map((value) => (value % 2 === 1 && value < 6000 ? (value - 1) / 2 : -1)),
  );
});

/** Fills `pages` pages of a new column with sevens, and reports what it held before. */
function fillColumn(memory: ColumnMemory, pages: number) {
  const column = new Column(memory);
  const before = new Set(Array.from({ length: pages * 1024 }, (_, at) => column.get(at)));
  for (let at = 0; at < pages * 1024; at++) column.set(at, 7);
  return Promise.resolve({ column, words: memory.words, before: [...before] });
}

test('small pieces of work allocate their memory once, and see nothing of one another', async () => {
  const first = await withSpareMemory((memory) => fillColumn(memory, 30));
  await expect(withSpareMemory(() => Promise.reject(new Error('refused')))).rejects.toThrow('refused');
  await withSpareMemory(async (memory) => {
    const second = await fillColumn(memory, 30);
    expect(second.words).toBe(first.words);
    expect(second.before).toEqual([0]);
    first.column.set(0, 9);
    expect(second.column.get(0)).toBe(7);
    await withSpareMemory((other) => Promise.resolve(expect(other).not.toBe(memory)));
  });
});

test('a memory that has grown large is not kept', async () => {
  const large = await withSpareMemory((memory) => fillColumn(memory, 100));
  const next = await withSpareMemory((memory) => fillColumn(memory, 1));
  expect(next.words.length).toBeLessThan(large.words.length);
});

import { buildSync } from 'esbuild';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { PAGE_BYTES, PAGE_WORDS, PageCache } from '../../../server/odb/page-cache.ts';
import { noise } from '../../support/noise.ts';

const keyOf = (file: number) => ({ high: file, low: 0, address: 1 + file * 1000 });
const { signal } = new AbortController();

test('any range of a cached file is read back, and no other file is', () => {
  const cache = PageCache.create(2 ** 20);
  const bytes = noise('file', 3 * PAGE_BYTES + 100);
  cache.write(keyOf(1), 0, bytes);
  for (const [start, length] of [
    [0, 0],
    [5, 20],
    [PAGE_BYTES - 3, 7],
    [1, bytes.length - 1],
  ]) {
    const read = Buffer.alloc(length);
    expect([cache.readBytes(keyOf(1), start, read), read]).toEqual([
      true,
      bytes.subarray(start, start + length),
    ]);
  }
  expect(cache.readBytes({ ...keyOf(1), low: 2 }, 0, Buffer.alloc(1))).toBe(false);
  expect([cache.has(keyOf(1), bytes.length), cache.has(keyOf(1), 5 * PAGE_BYTES)]).toEqual([true, false]);
});

test('a full cache stays within its size, and keeps a page that is used often', () => {
  const cache = PageCache.create(2 ** 18);
  let misses = 0;
  for (let file = 1; file < 2000; file++) {
    if (!cache.has(keyOf(0), 1)) misses++;
    for (const each of [0, file]) cache.write(keyOf(each), 0, Buffer.alloc(PAGE_BYTES));
  }
  expect(misses).toBeLessThan(3);
  expect(cache.usedBytes).toBe(cache.capacity);
  expect(cache.memory.byteLength).toBeLessThanOrEqual(2 ** 18);
});

test('memory that is lent holds no page meanwhile, and comes back after a failure', async () => {
  const cache = PageCache.create(2 ** 20);
  const bytes = noise('file', cache.capacity);
  cache.write(keyOf(1), 0, bytes);
  const borrowing = cache.lend(Infinity, signal, async (memory) => {
    memory.fill(1);
    cache.write(keyOf(1), 0, bytes);
    expect(memory.every((byte) => byte === 1)).toBe(true);
    expect([memory.length, cache.usedBytes]).toEqual([cache.lendableBytes, cache.capacity - memory.length]);
    throw new Error('the job failed');
  });
  await expect(borrowing).rejects.toThrow('the job failed');
  cache.write(keyOf(2), 0, bytes);
  expect([cache.usedBytes, await cache.dropDamaged()]).toEqual([cache.capacity, 0]);
});

test('a reader never sees a page that another thread is replacing', async () => {
  const FILES = 40;
  const contents = `
    import { parentPort, workerData } from 'node:worker_threads';
    import { PageCache } from '../../../server/odb/page-cache.ts';
    const cache = new PageCache(workerData);
    const pages = Array.from({ length: ${FILES} }, (_, file) => new Uint8Array(new Int32Array(${PAGE_WORDS}).fill(file).buffer));
    parentPort.postMessage('started');
    for (let at = 0; ; at = (at + 1) % ${FILES}) cache.write({ high: at, low: 0, address: 1 + at * 1000 }, 0, pages[at]);`;
  const stdin = { contents, resolveDir: import.meta.dirname };
  const [{ text }] = buildSync({ stdin, bundle: true, platform: 'node', write: false }).outputFiles;
  const cache = PageCache.create(0);
  const writer = new Worker(text, { eval: true, workerData: cache.memory });
  await once(writer, 'message');
  const page = new Int32Array(PAGE_WORDS);
  let [hits, torn] = [0, 0];
  for (let file = 0; hits < 200_000; file = (file + 7) % FILES) {
    if (!cache.readWords(keyOf(file), 0, PAGE_WORDS, page)) continue;
    hits++;
    if (page[0] !== file || page[PAGE_WORDS - 1] !== file) torn++;
  }
  await writer.terminate();
  expect(torn).toBe(0);
});

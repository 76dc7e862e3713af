import { expect, test } from 'vitest';
import { BufferPool } from '../../../server/push/ingest/object-loader.ts';
import { fileSpool } from '../../../server/worker/spool.ts';
import { noise } from '../../support/noise.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';

test('a file spool gives back any range while it grows, and what it gave stays as it was', () => {
  const [random, spool, all] = [new Random('spool'), fileSpool(sandbox().root), noise('spool', 3_000_000)];
  const given = [];
  while (spool.length < all.length) {
    spool.append(all.subarray(spool.length, spool.length + 1 + random.below(40_000)));
    for (const start of [random.below(spool.length), Math.max(0, spool.length - 100)]) {
      const end = Math.min(spool.length, start + random.below(random.pick([200, 70_000])));
      given.push([spool.subarray(start, end), all.subarray(start, end)]);
    }
  }
  spool.close();
  expect(given.filter(([read, written]) => !read.equals(written))).toEqual([]);
});

test('a pool lends a buffer again only after it came back, however often that is said', () => {
  const pool = new BufferPool(2 ** 20);
  const first = pool.take(5000);
  expect(pool.take(5000).buffer).not.toBe(first.buffer);
  pool.release(first);
  const second = pool.take(8192);
  expect([second.buffer === first.buffer, second.length]).toEqual([true, 8192]);
  pool.release(first);
  expect(pool.take(5000).buffer).not.toBe(second.buffer);
});

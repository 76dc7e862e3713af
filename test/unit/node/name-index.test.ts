import { expect, onTestFinished, test, vi } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { LmdbTables } from '../../../server/backend/lmdb/tables.ts';
import { nameKey, reserveName } from '../../../server/repository/name-index.ts';
import { findSimilarName } from '../../../server/repository/similar-names.ts';
import { sandbox } from '../../support/sandbox.ts';

async function store() {
  const box = sandbox();
  const { meta } = await openDataFolder(box.path('data'));
  box.defer(() => meta.close());
  return { meta, transact: vi.spyOn(meta, 'transact') };
}

test('repositories that one node creates at once get their ids in one attempt each', async () => {
  const { meta, transact } = await store();
  const names = Array.from({ length: 20 }, (_, number) => `team/${number}`);
  const reserved = await Promise.all([...names, names[0]].map((name) => reserveName(meta, name)));
  expect(new Set(reserved.map(({ id }) => id)).size).toBe(names.length);
  expect(reserved.at(-1)).toEqual(reserved[0]);
  expect(transact).toHaveBeenCalledTimes(names.length);
});

test('a reservation that fails does not stop the next one', async () => {
  const { meta, transact } = await store();
  transact.mockRejectedValueOnce(new Error('the store is down'));
  const outcomes = await Promise.allSettled(['first', 'second'].map((name) => reserveName(meta, name)));
  expect(outcomes).toMatchObject([{ status: 'rejected' }, { value: { name: 'second' } }]);
});

test('the search for a similar name reads few of many names', async () => {
  const { meta } = await store();
  const keys = Array.from({ length: 2000 }, (_, number) => nameKey(`team/${number}`));
  for (let at = 0; at < keys.length; at += 100) {
    const put = keys.slice(at, at + 100).map((key) => ({ key, value: Buffer.alloc(0) }));
    await meta.transact({ expect: [], put });
  }
  const entries = vi.spyOn(LmdbTables.prototype, 'entries');
  onTestFinished(() => entries.mockRestore());
  expect(await findSimilarName(meta, 'team/1234x', () => true)).toBeUndefined();
  const read = entries.mock.results.flatMap(({ value }) => value).length;
  expect(read).toBeGreaterThan(0);
  expect(read).toBeLessThan(400);
});

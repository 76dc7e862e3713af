import { expect, test, vi } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { reserveName } from '../../../server/repository/name-index.ts';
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

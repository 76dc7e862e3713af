import { expect, test } from 'vitest';
import { ClusterRefs } from '../../../agent/remote/cluster-refs.ts';
import { CommitFilters } from '../../../agent/remote/commit-filters.ts';

const ID = 'ab'.repeat(20);
const ref = (name, id = ID) => ({ name: Buffer.from(name), id: Buffer.from(id, 'hex') });
const page = (refs, complete = false) => ({ objectFormat: 'sha1', complete, refs });

async function after(base, pages) {
  const replies = pages.map((each, at) => ({ reply: { refs: { ...each, more: at < pages.length - 1 } } }));
  for await (const refs of ClusterRefs.read(Object.assign(replies, { cancel() {} }), base)) return refs;
}

test('ref answers add up, and names that git would misread are dropped', async () => {
  const bad = ['refs/heads/a b', 'refs/heads/x\ndelete refs/heads/main', 'refs/../config', '--all'];
  const first = await after(undefined, [
    page([ref('refs/heads/a')], true),
    page(bad.map((name) => ref(name))),
  ]);
  const second = await after(first, [page([ref('refs/heads/a', ''), ref('refs/heads/b')])]);
  const third = await after(second, [page([ref('refs/heads/c')], true)]);
  expect([first, second, third].map(({ refs }) => [...refs.keys()].join())).toEqual(
    ['a', 'b', 'c'].map((name) => `refs/heads/${name}`),
  );
  await expect(after(first, [page([ref('refs/heads/a', 'abcd')])])).rejects.toThrow(/not a sha1 object id/);
});

test('commit filters that pile up are done without', () => {
  for (const [bytes, most] of [
    [1, 4096],
    [2 ** 24, 4],
  ]) {
    const filters = new CommitFilters();
    const fresh = [{ bits: new Uint8Array(bytes), hashes: 1 }];
    for (let version = 1; version <= most + 1; version++) {
      expect(filters.count).toBe(version - 1);
      filters.apply({ cursor: { version }, filters: fresh, filtersComplete: version === 1 });
    }
    expect([filters.count, filters.mayHave(ID)]).toEqual([0, true]);
  }
});

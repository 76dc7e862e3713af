import fc from 'fast-check';
import { readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { defaultCloneFolder } from '../../../agent/client/clone-target.ts';
import { ClusterRefs } from '../../../agent/cluster/cluster-refs.ts';
import { CommitFilters } from '../../../agent/cluster/commit-filters.ts';
import { Log } from '../../../agent/daemon/log.ts';
import { branchFilter } from '../../../agent/prefetch/branch-patterns.ts';
import { planPrefetch } from '../../../agent/prefetch/plan.ts';
import { GitConfig } from '../../../agent/repository/config.ts';
import { chooseMerge, MAX_OWN_PACKS } from '../../../agent/repository/pack-merge.ts';
import { readRemotes } from '../../../agent/repository/remotes.ts';
import { sandbox } from '../../support/sandbox.ts';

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

test('a remote does not prune the refs of another whose name extends its own', async () => {
  const entries = ['team', 'team/bob'].flatMap((name) => [
    [`remote.${name}.url`, name],
    [`remote.${name}.fetch`, `+refs/heads/*:refs/remotes/${name}/*`],
  ]);
  const [remote, ...others] = readRemotes(new GitConfig(entries));
  const names = ['refs/prefetch/remotes/team/gone', 'refs/prefetch/remotes/team/bob/main'];
  const local = new Map(names.map((name) => [name, { id: ID, type: 'commit' }]));
  const cluster = await after(undefined, [page([], true)]);
  const { changes } = planPrefetch({ remote, others, cluster, local, branches: [], ignoreCase: false });
  expect(changes.map(({ name }) => name)).toEqual([names[0]]);
});

test('branch patterns match as the same regular expression would', () => {
  const text = (...units) => fc.string({ unit: fc.constantFrom(...units), minLength: 1, maxLength: 6 });
  const property = fc.property(text('a', 'b', '*'), text('a', 'b', '/'), (pattern, name) => {
    const matches = new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(name);
    expect(branchFilter([pattern])(`refs/heads/${name}`)).toBe(matches);
    expect(branchFilter([`!${pattern}`])(`refs/heads/${name}`)).toBe(!matches);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

test('merging keeps packs few without rewriting everything each time', () => {
  let packs = [];
  let written = 0;
  for (let count = 0; count < 10_000; count++) {
    packs.push({ size: 1 });
    const chosen = chooseMerge(packs);
    const size = chosen.reduce((total, pack) => total + pack.size, 0);
    if (size > 0) packs = [...packs.filter((pack) => !chosen.includes(pack)), { size }];
    written += size;
    expect(packs.length).toBeLessThanOrEqual(MAX_OWN_PACKS);
  }
  expect(written / 10_000).toBeLessThan(15);
});

test('the log stays bounded, and a message cannot forge a line', () => {
  const path = sandbox().path('log');
  const log = new Log(path, undefined, 1000);
  for (let count = 0; count < 100; count++) log.write(`line ${count}\nforged`);
  expect(Math.max(statSync(path).size, statSync(`${path}.1`).size)).toBeLessThanOrEqual(1000);
  expect(readFileSync(path, 'utf8')).toMatch(/line 99\\u000aforged\n$/);
});

test.each([
  ['https://host/team/name.git', false, 'name'],
  ['dht::https://host/team/name/.git/', false, 'name'],
  ['corp:name', true, 'name.git'],
])('the folder for %s', (url, bare, folder) => expect(defaultCloneFolder(url, bare)).toBe(folder));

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

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ClusterRefs } from '../../../agent/remote/cluster-refs.ts';
import { branchFilter, planPrefetch } from '../../../agent/prefetch/plan.ts';
import { GitConfig } from '../../../agent/git/config.ts';
import { readRemotes } from '../../../agent/git/remotes.ts';

test('a remote does not prune the refs of another whose name extends its own', async () => {
  const entries = ['team', 'team/bob'].flatMap((name) => [
    [`remote.${name}.url`, name],
    [`remote.${name}.fetch`, `+refs/heads/*:refs/remotes/${name}/*`],
  ]);
  const [remote, ...others] = readRemotes(new GitConfig(entries));
  const names = ['refs/prefetch/remotes/team/gone', 'refs/prefetch/remotes/team/bob/main'];
  const local = new Map(names.map((name) => [name, { id: 'ab'.repeat(20), type: 'commit' }]));
  const reply = { refs: { objectFormat: 'sha1', complete: true, refs: [] } };
  const { value: listed } = await ClusterRefs.read(Object.assign([{ reply }], { cancel() {} })).next();
  const { changes } = planPrefetch({ remote, others, listed, local, branches: [], ignoreCase: false });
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

test('where the file system folds case, a ref that is listed in another case stays as it is', async () => {
  const [remote] = readRemotes(
    new GitConfig([
      ['remote.origin.url', 'url'],
      ['remote.origin.fetch', '+refs/heads/*:refs/remotes/origin/*'],
    ]),
  );
  const [old, moved] = ['ab'.repeat(20), 'cd'.repeat(20)];
  const stored = (name: string) => `refs/prefetch/remotes/origin/${name}`;
  const local = new Map(
    ['Feature/one', 'Feature/two', 'Fix'].map((name) => [stored(name), { id: old, type: 'commit' }]),
  );
  async function plan(branches: Record<string, string>) {
    const refs = Object.entries(branches).map(([name, id]) => ({
      name: Buffer.from(`refs/heads/${name}`),
      id: Buffer.from(id, 'hex'),
    }));
    const reply = { refs: { objectFormat: 'sha1', complete: true, refs } };
    const { value: listed } = await ClusterRefs.read(Object.assign([{ reply }], { cancel() {} })).next();
    return planPrefetch({ remote, others: [], listed, local, branches: [], ignoreCase: true });
  }
  const same = { 'Feature/one': old, 'feature/two': old, Fix: old };
  expect(await plan(same)).toMatchObject({ changes: [], problems: [] });
  expect((await plan({ ...same, 'feature/two': moved })).changes).toEqual([
    { name: stored('Feature/two'), source: 'refs/heads/feature/two', oldId: old, newId: moved },
  ]);
  const { changes, problems } = await plan({ ...same, 'fix/typo': old, FEATURE: old });
  expect([changes, problems.map(({ ref }) => ref).sort()]).toEqual([
    [],
    ['refs/heads/FEATURE', 'refs/heads/fix/typo'],
  ]);
});

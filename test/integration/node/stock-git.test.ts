import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { listRefs, randomHistory } from '../../support/history.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { GIT_DEEPENS_CORRECTLY } from '../differential/deepen.ts';
import { expectMirror, objectIds, published } from './fixtures.ts';

test.each([
  [1, 'sha1', 2],
  [2, 'sha256', 2],
  [3, 'sha1', 0],
] as const)(
  'history %i in %s survives pushes and fetches in steps, in protocol %i',
  async (seed, hash, version) => {
    const box = sandbox();
    const node = await watchedNode(box);
    await box.git('.', 'config', '--global', 'protocol.version', String(version));
    const { commits, refs } = await randomHistory(box, 'source', { seed, hash });
    await box.git('.', 'init', '-q', '--bare', `--object-format=${hash}`, 'follower');
    for (let at = 5; at < commits.length; at += 9) {
      await box.git('source', 'push', '-q', node.repo, `+${commits[at]}:refs/steps/latest`);
      await box.git('follower', 'fetch', '-q', node.repo, '+refs/*:refs/*');
    }
    await box.git('source', 'push', '-q', '--mirror', node.repo);
    await box.git('follower', 'fetch', '-q', '--prune', node.repo, '+refs/*:refs/*');
    await box.git('follower', 'fsck', '--full');
    expect(await listRefs(box, 'follower')).toEqual(refs);
    await expectMirror(box, (await watchedNode(box)).repo, 'source');
    expect(await box.git('.', 'ls-remote', '--symref', node.repo)).toBe(
      await box.git('.', 'ls-remote', '--symref', 'source'),
    );
    expect(node.logged).toEqual([]);
  },
);

describe.each([2, 0])('in protocol %i a clone holds what it would from git', (version) => {
  test.each([
    ['--depth=1'],
    ['--depth=4 --no-single-branch', '--deepen=2', '--depth=9', '--unshallow'],
    ['--shallow-exclude=cutoff', '--depth=2'],
    ['--filter=blob:none'],
    ['--filter=blob:limit=300'],
    ['--filter=tree:0'],
    ['--filter=tree:2'],
    ['--filter=combine:tree:1+blob:none'],
    ['--single-branch'],
  ])('with %s', async (flags, ...fetches) => {
    const box = sandbox();
    const node = await watchedNode(box);
    await box.git('.', 'config', '--global', 'protocol.version', String(version));
    await box.git('.', 'config', '--global', 'uploadpack.allowFilter', 'true');
    await randomHistory(box, 'source', { seed: 4, commits: 40, skewed: false });
    await box.git('source', 'tag', 'cutoff', 'main~3');
    await box.git('source', 'push', '-q', '--mirror', node.repo);
    const clones = { ours: node.repo, theirs: `file://${box.path('source')}` };
    const state = async (clone: string) => [
      await objectIds(box, clone),
      await box.git(clone, 'rev-list', '--all', '--parents'),
    ];
    for (const [clone, url] of Object.entries(clones))
      await box.git('.', 'clone', '-qn', ...flags.split(' '), url, clone);
    expect(await state('ours')).toEqual(await state('theirs'));
    for (const flag of fetches) {
      await box.git('ours', 'fetch', '-q', flag);
      await box.git(
        'theirs',
        'fetch',
        '-q',
        flag === '--deepen=2' && !GIT_DEEPENS_CORRECTLY ? '--depth=6' : flag,
      );
      expect(await state('ours')).toEqual(await state('theirs'));
    }
    await box.git('ours', 'reset', '-q', '--hard');
    await box.git('ours', 'fsck', '--full');
  });
});

test('a tree filter counts the depth below a tagged tree as git does', async () => {
  const { box, node } = await published();
  await box.git('.', 'config', '--global', 'uploadpack.allowFilter', 'true');
  await box.git('a', 'tag', 'tree', await box.git('a', 'rev-parse', 'main:dir'));
  await box.git('a', 'push', '-q', 'origin', 'tree');
  await box.git('.', 'clone', '-qn', '--filter=tree:1', node.repo, 'ours');
  await box.git('.', 'clone', '-qn', '--filter=tree:1', `file://${box.path('a')}`, 'theirs');
  expect(await objectIds(box, 'ours')).toContain(await box.git('a', 'rev-parse', 'main:dir/file'));
  expect(await objectIds(box, 'ours')).toEqual(expect.arrayContaining(await objectIds(box, 'theirs')));
});

test('objects larger than a chunk, and deltas on them, come back whole through a small cache', async () => {
  const { box, node } = await published({ cacheBytes: 3 * 2 ** 20 });
  const big = noise('big', 9_500_000);
  await box.commit('a', { big, exact: noise('exact', 2 ** 20 - 20) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  await box.git('.', 'clone', '-q', node.repo, 'b');
  const edited = Buffer.concat([
    big.subarray(0, 5_000_000),
    noise('edit', 1_500_000),
    big.subarray(5_000_000),
  ]);
  await box.commit('a', { big: edited });
  await box.git('a', 'push', '-q', 'origin', 'main');
  await box.git('b', 'pull', '-q');
  await box.git('.', 'clone', '-q', '--depth=1', node.repo, 'c');
  for (const clone of ['b', 'c']) expect(readFileSync(box.path(clone, 'big')).equals(edited)).toBe(true);
});

test.each([
  [['zeta', 'master', 'main'], 'main'],
  [['zeta', 'master', 'alpha'], 'master'],
  [['trunk'], 'trunk'],
])('a first push of %j points HEAD at %s, even after one of tags alone', async (branches, head) => {
  const { box, node } = await published();
  const url = `${node.url}/team/other`;
  await box.git('a', 'push', '-q', url, 'main:refs/tags/v1');
  await box.git('a', 'push', '-q', url, ...branches.map((branch) => `main:refs/heads/${branch}`));
  await box.git('a', 'push', '-q', url, 'main:refs/heads/main');
  expect(await box.git('.', 'ls-remote', '--symref', `${url}.git`, 'HEAD')).toContain(
    `ref: refs/heads/${head}\t`,
  );
});

test('many refs are pushed, listed and deleted', async () => {
  const { box, node, first } = await published();
  const names = Array.from({ length: 2500 }, (_, i) => `refs/changes/${i % 100}/${i}/1`);
  await box.git('.', 'clone', '-q', '--bare', 'a', 'many');
  for (const round of ['a', 'b']) {
    const input = names.map((name) => `create ${name}${round} ${first}\n`).join('');
    await box.gitBytes('many', ['update-ref', '--stdin'], { input });
    await box.git('many', 'push', '-q', '--mirror', node.repo);
  }
  await box.git('many', 'update-ref', '-d', `${names[7]}a`);
  await box.git('many', 'push', '-q', '--mirror', node.repo);
  const cold = await watchedNode(box);
  expect(await box.git('.', 'ls-remote', cold.repo)).toBe(await box.git('.', 'ls-remote', 'many'));
});

test('a repository that does not exist is named in the error, and asking does not create it', async () => {
  const box = sandbox();
  const node = await watchedNode(box);
  expect((await box.tryGit('.', ['clone', node.repo])).stderr).toContain(
    'there is no repository team/project',
  );
  expect(await node.contents()).toEqual([]);
});

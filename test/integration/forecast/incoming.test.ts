import { expect, test } from 'vitest';
import { numbered, team } from './team.ts';

test('incoming is measured against my branch, and survives a fetch until I merge', async () => {
  const { agent, call, git, other, push, incoming, seen } = await team();
  await push('main', { one: '' });
  await push('main', { two: '' });
  expect((await call('incoming')).branches).toMatchObject([{ role: 'upstream', commits: 2, fetched: false }]);
  await git('fetch', '-q');
  expect((await call('incoming')).branches).toMatchObject([{ role: 'upstream', commits: 2, fetched: true }]);
  expect(await agent.dht('work', 'incoming')).toMatch(
    /\norigin\/main \(upstream\) +2 +Developer +.* Work on main$/,
  );

  // A fetch is ahead of the agent, first with a force push, and then with a new branch.
  await call('pause');
  await other.push('main', { three: '' }, { from: 'main~2' });
  await other.push('topic', { four: '' }, { from: 'main' });
  await git('fetch', '-q');
  expect(await incoming()).toEqual(['origin/main 1', 'origin/topic 1']);

  const before = seen('incoming').length;
  await git('merge', '-q', 'origin/topic');
  await expect.poll(() => seen('incoming').length).toBeGreaterThan(before);
  expect(await agent.dht('work', 'incoming')).toBe('main lacks nothing that was pushed lately.');
});

test.each(['main', 'release-line'])(
  'a topic is counted from the newest %s, also without origin/HEAD',
  async (trunk) => {
    const { call, git, other, push, incoming } = await team({ trunk });
    await git('remote', 'set-head', 'origin', '--delete');
    await git('switch', '-qc', 'mine');
    for (const name of ['one', 'two']) await other.push(trunk, { [name]: '' });
    await other.push('topic', { topic: '' }, { from: trunk });
    const base = await other.push(trunk, { three: '' });
    await other.git('checkout', '-q', 'topic');
    await other.git('merge', '-q', '-m', 'Merge', trunk);
    await push('topic', {});
    expect(await incoming()).toEqual([`origin/${trunk} 3`, 'origin/topic 3']);
    expect((await call('incoming')).branches.at(-1).bases).toEqual([base]);
    expect(
      (await call('incomingBranches')).branches.find(({ name }) => name === 'origin/topic'),
    ).toMatchObject({ base, commits: 3 });
  },
);

test("in a fork, topics are counted from the upstream repository's default branch", async () => {
  const { box, call, git, other, incoming } = await team();
  await box.git('.', 'clone', '-q', '--bare', 'host.git', 'parent.git');
  await git('remote', 'add', 'upstream', box.path('parent.git'));
  await other.push('main', { one: '' });
  await box.commit('source', { two: '' });
  await other.git('push', '-q', box.path('parent.git'), 'main');
  await other.push('topic', { topic: '' }, { from: 'main' });
  await call('prefetch');
  await git('switch', '-qc', 'mine');
  expect(await incoming()).toEqual(['origin/topic 1', 'upstream/main 2']);
});

test('a force push is told although a fetch came first, with what it really changed', async () => {
  const { agent, call, git, other, push, seen, first } = await team();
  await other.push('topic', { a: numbered({ 10: 'one' }) }, { from: first, message: 'One' });
  await other.push('topic', { two: 'two\n' }, { message: 'Two' });
  const oldId = await push('topic', { three: 'three\n' }, { message: 'Three' });
  await git('fetch', '-q');
  await git('switch', '-q', 'topic');
  // This changes the lines around the first commit's, which `git range-diff` alone would call a change.
  await other.push('main', { a: numbered({ 8: 'main' }) });
  await other.git('rebase', '-q', 'main', 'topic');
  await other.git('push', '-qf', 'origin', 'topic');
  const rebased = await other.git('rev-parse', 'HEAD');
  await git('fetch', '-q');
  await call('prefetch');
  await expect
    .poll(() => seen('upstreamForced'))
    .toMatchObject([{ upstream: 'origin/topic', oldId, newId: rebased }]);
  await expect
    .poll(() => agent.dht('work', 'incoming'))
    .toMatch(/origin\/topic was force-pushed .*: only a rebase\./);

  await other.push('topic', { two: 'another two\n' }, { from: 'topic~2', message: 'Two' });
  const newId = await push('topic', { four: 'something new\n' }, { message: 'Four' });
  const { onlyRebased, entries, text } = await call('rangeDiff', { name: 'origin/topic', oldId, newId });
  expect([
    onlyRebased,
    ...entries.map(({ change, before, after }) => `${change} ${(after ?? before).subject}`),
  ]).toEqual([false, 'same One', 'changed Two', 'added Four', 'dropped Three']);
  expect(text).toContain('Three');

  await git('reset', '-q', '--hard', newId);
  expect((await call('incoming')).forced).toBeUndefined();
});

test('the feed lists pushes with their authors, filters them, and remembers what was read', async () => {
  const { box, agent, call, git, other, push, first } = await team();
  const feed = async (params = {}) =>
    (await call('activity', params)).pushes.map(({ name, kind, commits, by, unread }) =>
      [name, kind, commits, by?.name, unread && 'unread'].filter(Boolean).join(' '),
    );
  await push('main', { 'docs/guide': '' }, { by: 'Writer' });
  const created = await push('topic', { 'src/code': '' }, { from: 'main' });
  await push('gone', { gone: '' }, { from: first });
  await other.git('push', '-q', 'origin', ':gone');
  await call('prefetch');
  await box.commit('work', { mine: '' });
  await git('push', '-q', 'origin', 'HEAD:mine');
  await call('prefetch');
  await expect
    .poll(feed)
    .toEqual([
      'origin/mine created 1 Test',
      'origin/gone deleted',
      'origin/gone created 1 Developer unread',
      'origin/topic created 1 Developer unread',
      'origin/main advanced 1 Writer unread',
    ]);
  expect(await feed({ author: 'WRITER@' })).toEqual(['origin/main advanced 1 Writer unread']);
  expect(await feed({ file: 'src' })).toEqual(['origin/topic created 1 Developer unread']);
  expect(await feed({ file: 'sr' })).toEqual([]);

  await call('markRead');
  await push('topic', { second: '' });
  const to = await push('topic', { third: '' });
  await expect.poll(async () => (await call('activity')).unread).toBe(2);
  await agent.dht('.', 'agent', 'stop');
  const again = (method, params = {}) => agent.call(method, { path: box.path('work'), limit: 1, ...params });
  const { branches } = await again('unreadBranches');
  expect(branches).toMatchObject([{ name: 'origin/topic', from: created, to, forced: false }]);
  await again('markRead', { pushes: branches[0].pushes.slice(1) });
  expect((await again('activity')).unread).toBe(1);
});

test('a change of the branch patterns is neither a deletion nor a new push', async () => {
  const { call, git, other, push, first } = await team();
  const feed = async () =>
    (await call('activity')).pushes.map(
      ({ name, kind, unread }) => `${name} ${kind}${unread ? ' unread' : ''}`,
    );
  // No regular poll runs while the patterns change.
  await call('pause');
  await push('known', { known: '' }, { from: first });
  await git('fetch', '-q');
  await call('setBranches', { branches: ['main'] });
  await call('prefetch');
  await other.push('unseen', { unseen: '' }, { from: first });
  await call('setBranches', { branches: [] });
  await call('prefetch');
  await push('main', { news: '' });
  await expect
    .poll(feed)
    .toEqual(['origin/main advanced unread', 'origin/unseen created', 'origin/known created unread']);
});

test('it works on a repository that is not registered, and on one without commits', async () => {
  const { box, agent, other } = await team();
  await box.git('.', 'init', '-q', 'empty');
  expect(await agent.dht('empty', 'conflicts')).toBe('No active branch has commits that you lack.');
  await other.push('topic', { topic: '' }, { from: 'main' });
  await box.git('.', 'clone', '-q', 'host.git', 'plain');
  expect(JSON.parse(await agent.dht('plain', 'incoming', '--json')).branches).toMatchObject([
    { name: 'origin/topic', commits: 1 },
  ]);
  expect(await agent.dht('host.git', 'incoming')).toContain('lacks nothing');
  expect((await agent.tryDht('.', 'incoming')).stderr).toContain('not a git repository');
});

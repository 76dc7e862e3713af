import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { logPath } from '../../../agent/client/index.ts';
import { numbered, team } from './team.ts';

async function bloblessTeam() {
  const parts = await team({ clone: ['--filter=blob:none'] });
  /** The names of the files of a prefetched branch whose contents the clone lacks. */
  async function lacking(branch: string) {
    const ref = `refs/prefetch/remotes/origin/${branch}`;
    const listed = await parts.git('rev-list', '--objects', '--no-walk', '--missing=print', ref);
    const entries = (await parts.git('ls-tree', '-r', ref)).split('\n').map((line) => line.split(/\s/));
    return entries.filter(([, , id]) => listed.includes(`?${id}`)).map(([, , , name]) => name);
  }
  return { ...parts, lacking };
}

test('a partial clone downloads the files that a merge reads, and no others', async () => {
  const { push, write, forecast, lacking, git } = await bloblessTeam();
  await push('topic', { a: numbered({ 10: 'theirs' }), unrelated: 'unrelated\n' }, { from: 'main' });
  expect(await forecast()).toEqual([]);
  expect(await lacking('topic')).toEqual(['a', 'unrelated']);

  const refs = await git('for-each-ref');
  write('a', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/topic a 10']);
  expect(await lacking('topic')).toEqual(['unrelated']);
  expect(await git('for-each-ref')).toBe(refs);
  await git('gc', '-q', '--prune=now');
  await git('fsck', '--strict');
  expect(await lacking('topic')).toEqual(['unrelated']);
});

test('it finds a conflict in a file that a teammate has renamed, on top of newer commits of the default branch', async () => {
  const { other, push, write, forecast } = await bloblessTeam();
  await other.push('main', { a: numbered({ 20: 'on main' }) });
  await other.git('checkout', '-qb', 'topic');
  await other.git('mv', 'a', 'renamed');
  await push('topic', { renamed: numbered({ 10: 'theirs', 20: 'on main' }) });
  write('a', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/main ~a', 'origin/topic a 10']);
});

test('while paused it says what it cannot know, and an editor is told when the download has ended', async () => {
  const { agent, call, push, write, forecast, lacking, seen } = await bloblessTeam();
  await push('topic', { a: numbered({ 10: 'theirs' }) }, { from: 'main' });
  write('a', numbered({ 10: 'mine' }));
  await call('pause');
  expect(await agent.dht('work', 'conflicts')).toMatch(/unknown {2}a {2}this clone has not downloaded/);
  expect(await lacking('topic')).toEqual(['a']);

  await call('resume');
  await call('prefetch');
  await call('incoming');
  const before = seen('incoming').length;
  expect(await forecast({ immediate: true })).toEqual(['origin/topic ~a']);
  await expect.poll(() => seen('incoming').length).toBeGreaterThan(before);
  expect(await forecast({ immediate: true })).toEqual(['origin/topic a 10']);
});

test('a host that refuses single files is asked once, and the merge stays unknown', async () => {
  const { box, agent, push, write, call } = await bloblessTeam();
  await push('topic', { a: numbered({ 10: 'theirs' }) }, { from: 'main' });
  // In version 0 of the protocol, a server sends only what it has advertised.
  await box.git('work', 'config', 'protocol.version', '0');
  await call('prefetch');
  for (const text of ['mine', 'still mine']) {
    write('a', numbered({ 10: text }));
    expect((await call('conflicts')).branches[0].problem).toMatch(/has not downloaded/);
  }
  expect(readFileSync(logPath(box.env.GIT_DHT_HOME), 'utf8').match(/blobs not downloaded/g)).toHaveLength(1);
  expect((await agent.status('work')).state).toBe('live');
});

test('a force push is compared once its files are downloaded, and its commits are listed without them', async () => {
  const { call, other, push, first } = await bloblessTeam();
  const oldId = await push('topic', { a: numbered({ 10: 'theirs' }) }, { from: first });
  await other.push('main', { a: numbered({ 25: 'on main' }) });
  const newId = await push('topic', { a: numbered({ 10: 'theirs', 25: 'on main' }) }, { from: 'main' });
  const compare = () => call('rangeDiff', { name: 'origin/topic', oldId, newId });
  await call('pause');
  const entries = [{ change: 'added' }, { change: 'dropped', before: { id: oldId } }];
  expect(await compare()).toMatchObject({ notDownloaded: true, onlyRebased: false, entries });
  await call('resume');
  await call('prefetch');
  expect(await compare()).toMatchObject({ onlyRebased: true });
});

test('a clone without trees lists what is incoming, and names a way to a forecast that works', async () => {
  const { git, call, push, write, incoming, forecast, first } = await team({ clone: ['--filter=tree:0'] });
  const to = await push('topic', { a: numbered({ 10: 'theirs' }) }, { from: 'main' });
  write('a', numbered({ 10: 'mine' }));
  expect(await incoming()).toEqual(['origin/topic 1']);
  const advice =
    /filter tree:0 leaves out .* remote.origin.partialCloneFilter to blob:none, and run "git fetch --refetch"/;
  await expect(forecast()).rejects.toThrow(advice);
  await expect(call('changedFiles', { from: first, to })).rejects.toThrow(advice);

  await git('config', 'remote.origin.partialCloneFilter', 'blob:none');
  await git('fetch', '-q', '--refetch');
  await call('prefetch');
  expect(await forecast()).toEqual(['origin/topic a 10']);
});

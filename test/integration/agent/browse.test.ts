import { expect, test } from 'vitest';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { project } from './project.ts';

async function browsing(objectFormat?: string, ...cloneFlags: string[]) {
  const parts = await project(objectFormat);
  await parts.registered('work', ...cloneFlags);
  const client = await parts.agent.client();
  const events = [];
  client.onEvent((event) => events.push(event));
  await client.call('subscribe', {});
  const call = (method, params = {}) =>
    client.call(method, { path: parts.box.path('work'), limit: 50, ...params });
  const seen = (type: string) => events.filter((event) => event.type === type);
  return { ...parts, call, seen };
}

test.each(['sha1', 'sha256'])('lists what a fetch would move, and says when it has (%s)', async (format) => {
  const { box, agent, first, push, call, seen } = await browsing(format);
  const main = await push();
  const topic = await push('deep/er/topic');
  await agent.reaches('work', topic, 'deep/er/topic');
  const branches = [
    { remote: 'origin', name: 'origin/main', oldId: first, newId: main, base: first, commits: 1, dropped: 0 },
    { remote: 'origin', name: 'origin/deep/er/topic', newId: topic, base: main, commits: 1, dropped: 0 },
  ];
  expect(await call('incomingBranches')).toEqual({ branches, total: 2 });
  expect(await call('incomingBranches', { skip: 1, limit: 1 })).toEqual({
    branches: [branches[1]],
    total: 2,
  });

  const before = seen('incoming').length;
  await box.git('work', 'fetch', '-q', '--no-write-fetch-head');
  await expect.poll(() => seen('incoming').length).toBeGreaterThan(before);
  expect(await call('incomingBranches')).toEqual({ branches: [], total: 0 });
});

test('measures a new branch from its merge base, whatever its shape', async () => {
  const { box, agent, first, push, call } = await browsing();
  const main = await push();
  await box.git('work', 'fetch', '-q');
  await box.git('source', 'checkout', '-q', '-b', 'merged', first);
  await box.commit('source', { side: '' });
  await box.git('source', 'merge', '-q', '-m', 'Merge', 'main');
  await box.git('source', 'checkout', '-q', '--orphan', 'unrelated');
  const id = await box.commit('source', {});
  await box.git(
    'source',
    'push',
    '-q',
    '--atomic',
    'origin',
    'merged',
    'unrelated',
    `${first}:refs/heads/behind`,
  );
  await agent.reaches('work', id, 'unrelated');
  const { branches } = await call('incomingBranches');
  expect(branches.map(({ name, base, commits }) => [name, base, commits]).sort()).toEqual([
    ['origin/behind', first, 0],
    ['origin/merged', main, 2],
    ['origin/unrelated', undefined, 1],
  ]);
});

test('leaves out a prefetched ref that the user has fetched past', async () => {
  const { box, push, call } = await browsing();
  await call('pause');
  await push();
  await box.git('work', 'fetch', '-q');
  expect((await call('incomingBranches')).total).toBe(0);

  await call('prefetch');
  await box.git('source', 'commit', '-q', '--amend', '-m', 'amended');
  await push();
  await box.git('work', 'fetch', '-q');
  expect((await call('incomingBranches')).total).toBe(0);
});

test("reports a forced upstream, but no other branch, no fast-forward and not the user's own push", async () => {
  const { box, agent, push, seen } = await browsing();
  await agent.reaches('work', await push('main', 'other'));
  await box.git('work', 'pull', '-q');
  await box.git('work', 'commit', '-q', '--amend', '-m', 'mine');
  await box.git('work', 'push', '-qf');
  const oldId = await box.git('work', 'rev-parse', 'HEAD');
  await agent.reaches('work', oldId);

  await box.git('source', 'commit', '-q', '--amend', '-m', 'theirs');
  const newId = await push('main', 'other');
  await expect
    .poll(() => seen('upstreamForced'))
    .toMatchObject([
      { worktree: box.path('work'), branch: 'main', upstream: 'origin/main', oldId, newId, dropped: 1 },
    ]);
});

test('reads commits, files and contents as git does', async () => {
  const { box, agent, first, call } = await browsing();
  await box.git('source', 'mv', 'folder/file', 'moved é');
  const files = { 'a\nb': Buffer.from([0, 255]), huge: Buffer.alloc(17 << 20) };
  const second = await box.commit('source', files, 'Subject\n\nBody\nlines');
  await box.git('source', 'rm', '-q', 'huge');
  const to = await box.commit('source', {});
  await box.git('source', 'push', '-q', 'origin', 'main');
  await agent.reaches('work', to);

  expect(await call('commits', { from: first, to, limit: 1 })).toMatchObject({
    commits: [{ id: to }],
    more: true,
  });
  const at = 1000 * Number(await box.git('work', 'show', '-s', '--format=%at', second));
  expect(await call('commits', { from: first, to, skip: 1 })).toEqual({
    commits: [
      {
        id: second,
        parents: [first],
        author: 'Test',
        email: 'test@example.com',
        at,
        subject: 'Subject',
        body: 'Body\nlines',
      },
    ],
    more: false,
  });

  const paths = async (range) =>
    (await call('changedFiles', range)).files.map(({ before, after }) => [before?.path, after?.path]);
  expect(await paths({ to: first })).toEqual([[undefined, 'folder/file']]);
  expect(await paths({ from: second, to })).toEqual([['huge', undefined]]);
  expect(await paths({ from: first, to })).toEqual([
    [undefined, 'a\nb'],
    ['folder/file', 'moved é'],
  ]);
  const content = async (name) =>
    call('fileContent', { id: await box.git('work', 'rev-parse', `${second}:${name}`) });
  expect(await content('a\nb')).toEqual({ size: 2, base64: 'AP8=' });
  expect(await content('huge')).toEqual({ size: 17 << 20 });

  await expect(call('commits', { to: '--all' })).rejects.toMatchObject({ code: 'INVALID' });
  await expect(call('commits', { to, limit: '1 --all' })).rejects.toMatchObject({ code: 'INVALID' });
  await expect(call('changedFiles', { to: '1'.repeat(40) })).rejects.toMatchObject({
    code: 'MISSING_OBJECT',
  });
});

test('a partial clone lists files whose contents it lacks, and downloads one unless it is paused', async () => {
  const { box, agent, first, push, call } = await browsing('sha1', '--filter=blob:none');
  const to = await push();
  await agent.reaches('work', to);
  const [{ after }] = (await call('changedFiles', { from: first, to })).files;
  await call('pause');
  await expect(call('fileContent', { id: after.id })).rejects.toMatchObject({ code: 'MISSING_OBJECT' });

  await call('resume');
  await expect.poll(async () => (await agent.status('work')).state).toBe('live');
  const { base64 } = await call('fileContent', { id: after.id });
  expect(atob(base64).trimEnd()).toBe(await box.git('source', 'cat-file', 'blob', after.id));
  await box.git('work', 'fsck', '--strict');
  await expect(call('fileContent', { id: '1'.repeat(40) })).rejects.toMatchObject({ code: 'MISSING_OBJECT' });
});

test('tells clusters from other remotes without credentials', async () => {
  const { box, call } = await browsing();
  const [plain, guarded] = await Promise.all([0, 1].map(() => new FaultyNode(box, 'source').start()));
  plain.capability = 'agent=git';
  guarded.authorization = `Basic ${btoa('user:secret')}`;
  await box.git('source', 'remote', 'add', 'plain', plain.url);
  await box.git('source', 'remote', 'add', 'guarded', guarded.url.replace('//', '//user:secret@'));
  await box.git('source', 'remote', 'add', 'folder', '../work');
  expect(await call('clusterRemotes', { path: box.path('source') })).toEqual({
    remotes: ['origin'],
    plain: ['plain', 'guarded', 'folder'],
  });
});

import { expect, test } from 'vitest';
import { startNodeProcess } from '../../support/node-process.ts';
import { plainProject, project } from './project.ts';

/** `topic` is made (version 2), advanced (3), rewritten (4) and deleted (5). */
async function eventful() {
  const setup = await project();
  const { box, push } = setup;
  const created = await push('topic');
  const advanced = await push('topic');
  await box.git('source', 'commit', '-q', '--amend', '-m', 'red \x1b[31mtext');
  await box.git('source', 'push', '-q', 'origin', '+HEAD:topic');
  await box.git('source', 'push', '-q', 'origin', ':topic');
  const tip = async () => (await box.git('source', 'ls-remote', 'origin', 'refs/heads/topic')).split('\t')[0];
  return { ...setup, created, advanced, rewritten: await box.git('source', 'rev-parse', 'HEAD'), tip };
}

test('history marks forced updates and deletions, and shows messages as text', async () => {
  const { agent, created, advanced, rewritten } = await eventful();
  const [c, a, r] = [created, advanced, rewritten].map((id) => id.slice(0, 8));
  const rows = (await agent.dht('source', 'history', 'topic')).split('\n').map((line) => line.split(/ {2,}/));
  expect(rows.slice(1).map(([version, , ...rest]) => [version, ...rest])).toEqual([
    ['5', 'topic', `${r} DELETED`, 'anonymous', 'red \\u001b[31mtext'],
    ['4', 'topic', `${a}...${r} FORCED`, 'anonymous', 'red \\u001b[31mtext'],
    ['3', 'topic', `${c}..${a}`, 'anonymous', 'change'],
    ['2', 'topic', `new at ${c}`, 'anonymous', 'change'],
  ]);
});

test('history is paged and searchable', async () => {
  const { agent } = await eventful();
  const read = async (...flags: string[]) =>
    JSON.parse(await agent.dht('source', 'history', '--json', ...flags));
  const versions = ({ updates }) => updates.map(({ version }) => version);
  const first = await read('-n', '3');
  const second = await read('-n', '3', '--page', first.nextPage);
  expect([versions(first), versions(second), second.nextPage]).toEqual([[5, 4, 3], [2, 1], undefined]);
  expect((await agent.tryDht('source', 'history', '-n', '3')).stderr).toContain(`--page ${first.nextPage}`);
  expect(versions(await read('--search', 'MAI'))).toEqual([1]);
});

test('restore brings back a deleted branch, then an older value, and is logged with its author', async () => {
  const { agent, advanced, rewritten, tip } = await eventful();
  expect(await agent.dht('source', 'restore', '--dry-run', 'topic', '5')).toMatch(/^Would restore/);
  expect(await tip()).toBe('');
  await agent.dht('source', 'restore', 'topic', '5');
  expect(await tip()).toBe(rewritten);
  expect(await agent.dht('source', 'restore', 'topic', '3', '--expect', rewritten.slice(0, 7))).toContain(
    'Version 6 keeps',
  );
  expect(await tip()).toBe(advanced);
  expect(await agent.dht('source', 'restore', 'topic', '3')).toContain('is already at');
  const { updates } = JSON.parse(await agent.dht('source', 'history', 'topic', '--json', '-n', '1'));
  expect(updates).toMatchObject([
    {
      version: 7,
      kind: 'forced',
      action: 'restore of version 3',
      who: { name: 'Test', email: 'test@example.com' },
    },
  ]);
});

test('a restore does not overwrite a push that came after its plan', async () => {
  const { box, agent, push, tip } = await eventful();
  const where = { path: box.path('source'), ref: 'refs/heads/topic', version: 3 };
  const { current } = await agent.call('planRestore', where);
  const later = await push('topic');
  await expect(agent.call('restore', { ...where, expectedId: current?.id })).rejects.toMatchObject({
    code: 'CONFLICT',
  });
  expect(await tip()).toBe(later);
});

test('bad input is refused with its cause', async () => {
  const { box, agent, tip } = await eventful();
  await box.git('source', 'push', '-q', 'origin', 'HEAD:refs/tags/main');
  await box.git('.', 'init', '-q', 'lonely');
  const cases = [
    ['source', ['history', 'origin/topic'], 'never had a ref "origin/topic"'],
    ['source', ['history', 'main'], 'may mean refs/heads/main or refs/tags/main'],
    ['source', ['history', '--page', 'junk'], 'page token'],
    ['source', ['history', '--remote', 'other'], 'no remote named "other"'],
    ['source', ['restore', 'topic', '1'], 'no update with version 1'],
    ['source', ['restore', 'topic', '99'], 'no update with version 99'],
    ['source', ['restore', 'topic', 'abc'], 'whole number'],
    ['source', ['restore', 'topic', '3', '--expect', 'abcdef'], 'does not exist, not at'],
    ['lonely', ['history'], 'no remote with an HTTP URL'],
  ];
  for (const [cwd, args, message] of cases) {
    expect(await agent.tryDht(cwd, ...args)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(message),
    });
  }
  expect(await tip()).toBe('');
});

test('refs are listed with the default branch first, and searched', async () => {
  const { box, agent, push } = await project();
  await push('b/Größe', 'a');
  await box.git('source', 'push', '-q', 'origin', 'HEAD:refs/changes/1', 'HEAD:refs/tags/v1');
  const list = async (params) => {
    const { refs, total } = await agent.call('clusterRefs', { path: box.path('source'), ...params });
    return [refs.map(({ ref }) => ref.slice(5)), total];
  };
  expect(await list({ limit: 4 })).toEqual([['heads/main', 'heads/a', 'heads/b/Größe', 'tags/v1'], 5]);
  expect(await list({ search: 'grÖ' })).toEqual([['heads/b/Größe'], 1]);
});

test('a local branch is made at a value that this clone never had', async () => {
  const { box, agent, url, advanced, rewritten } = await eventful();
  await box.git('.', 'clone', '-q', url, 'work');
  const create = (branch: string, id: string) =>
    agent.call('createBranch', { path: box.path('work'), branch, id });
  await create('rescued', advanced);
  await expect(create('rescued', rewritten)).rejects.toMatchObject({ code: 'CONFLICT' });
  for (const name of ['-f', 'a b', 'HEAD', ''])
    await expect(create(name, rewritten)).rejects.toMatchObject({ code: 'INVALID' });
  await expect(create('x', '1'.repeat(40))).rejects.toMatchObject({ code: 'MISSING_OBJECT' });
  expect(await box.git('work', 'rev-parse', 'rescued')).toBe(advanced);
  await agent.call('downloadObjects', { path: box.path('work'), ids: [rewritten] });
  await box.git('work', 'rev-list', '--objects', rewritten);
  expect(agent.litter('work')).toEqual([]);
});

test('ancestry equals what git says of each pair, for values that the clone has never had', async () => {
  const { box, agent, first, created, advanced, rewritten } = await eventful();
  await box.git('source', 'tag', '-am', 'A tag', 'v1', created);
  await box.git('source', 'push', '-q', 'origin', 'v1');
  await box.git(
    '.',
    'clone',
    '-q',
    '--no-tags',
    await box.git('source', 'remote', 'get-url', 'origin'),
    'work',
  );
  const ids = [rewritten, advanced, await box.git('source', 'rev-parse', 'v1'), created, first];
  const expected = Object.fromEntries(ids.map((id) => [id, []]));
  for (const id of ids) {
    for (const other of ids) {
      const { status } = await box.tryGit('source', ['merge-base', '--is-ancestor', other, id]);
      if (status === 0) expected[id].push(other);
    }
  }
  expect(await agent.call('ancestry', { path: box.path('work'), ids })).toEqual({ ancestors: expected });
});

test('ancestry leaves out a value that a plain remote cannot send, and relates no unrelated histories', async () => {
  const { box, call, registered } = await plainProject();
  await registered();
  const tip = await box.git('work', 'rev-parse', 'HEAD');
  const root = await box.git('work', 'commit-tree', '-m', 'Another root', 'HEAD^{tree}');
  const ids = [tip, root, 'f'.repeat(40), await box.git('work', 'rev-parse', 'HEAD^{tree}')];
  expect(await call('ancestry', { ids })).toEqual({ ancestors: { [tip]: [tip], [root]: [root] } });
  expect(await call('history')).toMatchObject({ readOnly: 'plain' });
});

test('history says which restores would be refused, and the list of packs whether a repack would', async () => {
  const { box, agent, node, url, push } = await project();
  await push('topic');
  await agent.dht('.', 'repo', 'protect', url, 'main');
  const history = () => agent.call('history', { path: box.path('source') });
  const { readOnly, updates } = await history();
  expect(readOnly).toBe(false);
  expect(updates.map((update) => [update.ref, update.protected])).toEqual([
    ['refs/heads/topic', undefined],
    ['refs/heads/main', true],
  ]);

  const { stdout } = await box.run('.', 'git-dht-node', [
    'token',
    'create',
    '--data',
    node.data,
    'me',
    'read:*',
  ]);
  await box.git('source', 'remote', 'set-url', 'origin', url.replace('//', `//me:${stdout.trim()}@`));
  await expect.poll(history).toMatchObject({ readOnly: 'token' });
  const { repositories } = await agent.call('packs', { path: box.path('source') });
  expect(repositories).toMatchObject([{ repackDenied: true }]);
});

test('history says that a repository is a mirror, even in a clone that is not registered', async () => {
  const { box, host, agent, call } = await plainProject();
  const node = await startNodeProcess(box, '--mirror-protocols', 'http');
  await agent.dht('.', 'repo', 'mirror', node.repo(), host.url);
  await box.git('.', 'clone', '-q', node.repo(), 'work');
  expect(await call('history')).toMatchObject({ readOnly: 'mirror' });
});

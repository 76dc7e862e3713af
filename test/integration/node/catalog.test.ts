import { expect, test } from 'vitest';
import { gitPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

const NOT_FOUND = { code: 'NOT_FOUND' };

test('a rename copies nothing, ends subscriptions, and leads from the old name until that is created anew', async () => {
  const { box, node, client, first } = await published();
  const other = await watchedNode(box);
  const [old, renamed] = [
    await wireClient(box, other.repo),
    await wireClient(box, `${other.url}/new/name.git`),
  ];
  const feed = old.calls.open({ subscribe: {} })[Symbol.asyncIterator]();
  await feed.next();
  const counts = await node.count(() => client.ask({ rename: { newName: 'new/name' } }));
  expect(counts).toEqual({ 'meta.get': 3, 'meta.transact': 1 });
  await expect(feed.next()).rejects.toMatchObject(NOT_FOUND);
  expect(await old.refs()).toEqual({ HEAD: 'refs/heads/main', 'refs/heads/main': first });
  await expect(old.ask({ delete: {} })).rejects.toMatchObject({ reason: 'repository-renamed' });

  await client.ask({ create: {} });
  await client.push([['refs/heads/fresh', '', first]], await gitPack(box, 'a', 'main'));
  expect(await old.refs()).toEqual({ HEAD: 'refs/heads/main', 'refs/heads/fresh': first });
  expect(await renamed.refs()).toEqual({ HEAD: 'refs/heads/main', 'refs/heads/main': first });
  await expect(renamed.ask({ rename: { newName: 'team/project' } })).rejects.toMatchObject({
    code: 'CONFLICT',
  });
  await client.ask({ delete: {} });
  await renamed.ask({ rename: { newName: 'team/project' } });
  await box.git('.', 'clone', '-q', node.repo, 'b');
  expect(await box.git('b', 'rev-parse', 'HEAD')).toBe(first);
});

test.each([
  ['renamed', { rename: { newName: 'team/elsewhere' } }],
  ['deleted', { delete: {} }],
])('a push to a repository that is %s and made anew before its swap lands nowhere', async (_, request) => {
  const { box, node, client, first } = await published();
  const other = await wireClient(box, (await watchedNode(box)).repo);
  node.intercept['meta.transact'] = async (proceed) => {
    await other.ask(request);
    await other.ask({ create: {} });
    return proceed();
  };
  await expect(client.push([['refs/heads/x', '', first]])).rejects.toMatchObject({ code: 'CONFLICT' });
  expect(await client.refs()).toEqual({ HEAD: 'refs/heads/main' });
});

test('a first push is not acknowledged into a repository that came and went meanwhile', async () => {
  const { box, node, first } = await published();
  const [client, other] = await Promise.all(
    [node, await watchedNode(box)].map(({ url }) => wireClient(box, `${url}/team/new`)),
  );
  node.intercept['meta.transact'] = async (proceed, { put }) => {
    if (put[0].key.startsWith('manifests/'))
      await other.ask({ create: {} }).then(() => other.ask({ delete: {} }));
    return proceed();
  };
  const pack = await gitPack(box, 'a', 'main');
  await expect(client.push([['refs/heads/main', '', first]], pack)).rejects.toMatchObject({
    code: 'CONFLICT',
  });
  delete node.intercept['meta.transact'];
  expect(await client.push([['refs/heads/main', '', first]], pack)).toEqual(['']);
  expect(await other.refs()).toHaveProperty(['refs/heads/main'], first);
});

test('a protected ref can be made and move forward, and nothing else', async () => {
  const { box, client, first } = await published();
  await client.ask({ protect: { add: ['refs/heads/größe/*'] } });
  const name = 'refs/heads/größe/1';
  const second = await box.commit('a', { other: 'x' });
  expect(
    await client.push(
      [
        [name, '', first],
        ['refs/heads/free', '', second],
      ],
      await gitPack(box, 'a', 'main'),
    ),
  ).toEqual(['', '']);
  expect(await client.push([[name, first, second]])).toEqual(['']);
  const refused = expect.stringContaining('is protected');
  expect(
    await client.push([
      [name, second, first],
      ['refs/heads/free', second, first],
    ]),
  ).toEqual([refused, '']);
  expect(await client.push([[name, second, '']])).toEqual([refused]);
  const restore = () =>
    client.ask({ restore: { name: Buffer.from(name), version: 2, expectedId: raw(second) } });
  await expect(restore()).rejects.toThrow('is protected');
  await client.ask({ protect: { remove: ['refs/heads/größe/*'] } });
  await restore();
});

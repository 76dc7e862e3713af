// One damaged record, or one busy node, must not stop the others.
import { expect, test } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { Retries } from '../../../server/repository/retries.ts';
import { createToken, listTokens } from '../../../server/service/access/tokens.ts';
import { copyInstallation } from '../../../server/service/copy.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

const damage = (node, key: string) =>
  node.folder.meta.transact({ expect: [], put: [{ key, value: Buffer.from([0x0a, 0xff]) }] });

test('a manifest that cannot be decoded stops neither the round, the list nor a backup', async () => {
  const { box, node } = await published();
  for (const name of ['team/before', 'team/later'])
    await box.git('a', 'push', '-q', `${node.url}/${name}`, 'main');
  // These ids are in the order 40, 80 and c0, and a round goes by that order.
  await damage(node, 'manifests/80000000');
  const rounding = await watchedNode(box, { policy: { roundMs: 256 } });
  const later = await wireClient(box, `${node.url}/team/later`);
  await expect
    .poll(async () => (await later.ask({ health: {} })).health.scrub)
    .toMatchObject({ problemCount: 0 });
  await expect
    .poll(async () => (await fetch(`${node.url}/-/metrics`)).text())
    .toContain('problems{repository="(id 80000000)",kind="maintenance"} 1');
  await rounding.close();
  expect(
    (await later.ask({ list: {} })).list.repositories.map(({ name, problem }) => [name, problem]),
  ).toEqual([
    ['team/before', ''],
    ['team/later', ''],
    ['team/project', expect.stringContaining('is damaged')],
  ]);

  const backup = await openDataFolder(box.path('backup'));
  box.defer(() => Promise.all(Object.values(backup).map((store) => store.close())));
  expect(await copyInstallation(node.folder, backup, () => {})).toMatchObject({
    repositories: 2,
    damaged: [expect.stringContaining('80000000')],
  });

  await (await wireClient(box, node.repo)).ask({ delete: {} });
  await expect.poll(async () => (await fetch(`${node.url}/-/metrics`)).text()).not.toContain('problems{');
});

test("a damaged token or node's record keeps out nobody else", async () => {
  const { box, node } = await published();
  const create = (name: string) => createToken(node.folder.meta, { name, grants: ['read:*'], expires: 0 });
  const token = await create('Whole');
  await damage(node, 'tokens/000000000000');
  await damage(node, 'nodes/gone');
  const client = await wireClient(box, node.repo, token);
  await create('Later');
  expect((await client.ask({ nodes: {} })).nodes.nodes).toHaveLength(1);
  expect((await listTokens(node.folder.meta)).map(({ name }) => name).sort()).toEqual([
    expect.stringContaining('is damaged'),
    'Later',
    'Whole',
  ]);
});

test('a node that loses every swap to a busy one gets its turn', async () => {
  const { box, node: far, client, first } = await published();
  const busy = await wireClient(box, (await watchedNode(box)).repo);
  const others: Promise<unknown>[] = [];
  // Before each of the far node's swaps, the busy one tries a push of its own, which may have to give way.
  far.intercept['meta.transact'] = async (proceed, { put = [] }) => {
    if (!put[0]?.key.startsWith('manifests/')) return proceed();
    others.push(busy.push([[`refs/heads/busy-${others.length}`, '', first]]));
    await Promise.race([others.at(-1), new Promise((resolve) => setTimeout(resolve, 500))]);
    return proceed();
  };
  expect(await client.push([['refs/heads/far', '', first]])).toEqual(['']);
  expect(others.length).toBeLessThanOrEqual(6);
  expect((await Promise.all(others)).flat().join('')).toBe('');
});

test('a swap that keeps losing waits ever longer, and gives up', async () => {
  const retries = new Retries(300);
  const losing = async () => {
    for (;;) await retries.wait();
  };
  await expect(losing()).rejects.toMatchObject({ reason: 'repository-busy' });
  expect(retries.count).toBeLessThan(12);
});

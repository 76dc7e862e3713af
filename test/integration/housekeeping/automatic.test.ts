import { readFileSync, rmSync, writeFileSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { stored } from '../../../server/backend/records.ts';
import { TestAgent } from '../../support/agent.ts';
import { noise } from '../../support/noise.ts';
import { gitPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { expectMirror, published } from '../node/fixtures.ts';
import { blobKeys, expectSound, hold, isStored, withGarbage } from './fixtures.ts';

test('pushes lead to one repack by one node, beside which small packs are merged, and to a sweep', async () => {
  const policy = { quietMs: 10, retiredMs: 0 };
  // The second node needs the usual grace, to learn of the scrubs that the first is running.
  const { box, node, client } = await published({ policy: { ...policy, graceMs: 0 } });
  const second = await watchedNode(box, { policy });
  const other = await wireClient(box, second.repo);
  const storing = hold(node, 'chunks.put', (key) => key.endsWith('.bitmaps'));
  let tip = await box.commit(
    'a',
    Object.fromEntries(Array.from({ length: 1000 }, (_, at) => [`many/${at}`, `${at}`])),
  );
  await box.git('a', 'push', '-q', 'origin', 'main');
  await storing.reached;
  for (let count = 0; count < 16; count++) {
    const next = await box.commit('a', { small: `${count}` });
    await other.push([['refs/heads/main', tip, next]], await gitPack(box, 'a', next, `^${tip}`));
    tip = next;
  }
  const packs = async () => (await client.ask({ packs: {} })).packs;
  await expect.poll(async () => (await packs()).packs).toBe(3);
  storing.release();
  await expect.poll(packs).toMatchObject({ packs: 2, cached: [{ servesClones: true, objects: 1007 }] });
  expect(second.calls.filter(({ args }) => `${args[0]}`.endsWith('.bitmaps') && args[1])).toEqual([]);
  const unused = async () => (await blobKeys(node)).length - (await client.ask({ scrub: {} })).scrub.blobs;
  await expect.poll(unused).toBe(0);
  await expectMirror(box, node.repo, 'a');
  expect([...node.logged, ...second.logged]).toEqual([]);
});

test('a round scrubs and collects, and clears what deleted repositories and failed first pushes left', async () => {
  const { box, node, client, first, lost } = await withGarbage();
  const pack = await gitPack(box, 'a', await box.commit('a', { large: noise('large', 400_000) }));
  const [deleted, unborn] = [
    await wireClient(box, `${node.url}/t/deleted`),
    await wireClient(box, `${node.url}/t/unborn`),
  ];
  await deleted.push([['refs/heads/main', '', first]], pack);
  await deleted.ask({ delete: {} });
  expect(await unborn.push([['refs/heads/a..b', '', first]], pack)).toEqual([
    expect.stringContaining('invalid'),
  ]);
  const owners = async () => [...new Set((await blobKeys(node, '')).map((key) => key.split('/')[0]))];
  expect(await owners()).toHaveLength(3);

  const rounding = await watchedNode(box, { policy: { historyMs: -2000, graceMs: 0, roundMs: 5000 } });
  await expect.poll(owners).toEqual(['80000000']);
  await expect.poll(() => isStored(client, lost)).toBe(false);
  expect((await client.ask({ health: {} })).health.scrub).toMatchObject({ problemCount: 0 });
  await rounding.close();
  expect(await unborn.push([['refs/heads/main', '', first]], pack)).toEqual(['']);
  await expectSound(unborn);
});

test('a damaged or missing blob is named by scrub and health, and never served', async () => {
  const { box, node, first } = await published();
  const files = readdirSync(box.path('node-data/chunks'), { recursive: true }).map((name) =>
    box.path('node-data/chunks', name),
  );
  const [chunk, table] = [/\.chunk/, /\.ref/].map((kind) => files.find((name) => kind.test(name)));
  const [goodChunk, goodTable] = [chunk, table].map((file) => readFileSync(file));
  writeFileSync(
    chunk,
    goodChunk.map((byte, at) => (at === 100 ? ~byte : byte)),
  );
  const cold = await watchedNode(box);
  const reader = await wireClient(box, cold.repo);
  await expect(reader.fetch([first])).rejects.toThrow(/\.chunk is damaged; restore it/);

  rmSync(table);
  const agent = new TestAgent(box);
  const { status, stdout } = await box.tryGit('.', ['dht', 'repo', 'scrub', node.repo]);
  expect([status, stdout]).toEqual([1, expect.stringMatching(/\.ref is missing.*\n.*\.chunk is damaged/)]);
  writeFileSync(chunk, goodChunk);
  writeFileSync(table, goodTable);
  expect(await agent.dht('.', 'health', node.repo)).toMatch(/degraded.*\n.*scrub found 2 problems/);
  expect(await agent.dht('.', 'repo', 'scrub', node.repo)).toMatch(/^No damage in 3 stored files/);
  expect(await agent.dht('.', 'health', node.repo)).toMatch(/healthy[^]*last scrub/);
});

test('a blob that is damaged on its way or in the cache is read again', async () => {
  const { box, first } = await published();
  const cold = await watchedNode(box);
  const reads = [];
  cold.intercept['chunks.get'] = async (proceed, key) => {
    const bytes = await proceed();
    if (key.endsWith('.chunk') && reads.push(bytes) === 1) bytes[100] ^= 1;
    return bytes;
  };
  const client = await wireClient(box, cold.repo);
  const { data } = await client.fetch([first]);
  expect(reads).toHaveLength(2);
  const memory = Buffer.from(cold.caches.pages.memory);
  memory[memory.indexOf(reads[1].subarray(60, 100))] ^= 1;
  await expectSound(client);
  expect(cold.logged).toMatchObject([{ msg: expect.stringContaining('damaged in memory') }]);
  expect((await client.fetch([first], [], { thin: true })).data).toEqual(data);
});

test('while one node is busy with a slice of the round, another takes the others, and finishes what the first leaves', async () => {
  const { box, node } = await published();
  for (const name of ['second', 'third'])
    await box.git('a', 'push', '-q', `${node.url}/team/${name}.git`, 'main');
  const put = [{ key: 'round', value: stored.Round.encode({ format: 1, slice: 0, dueMs: 1 }).finish() }];
  await node.folder.meta.transact({ expect: [], put });
  const scrubbed = async () => {
    const ids = [];
    for await (const { key } of node.folder.meta.scan('scrubs/')) ids.push(key.slice('scrubs/'.length));
    return ids;
  };
  const policy = { roundMs: 256_000, graceMs: 0 };
  const busy = await watchedNode(box, { policy });
  await hold(busy, 'chunks.get').reached;
  await watchedNode(box, { policy });
  await expect.poll(scrubbed).toEqual(['80000000', 'c0000000']);
  await busy.close();
  await expect.poll(scrubbed).toEqual(['40000000', '80000000', 'c0000000']);
});

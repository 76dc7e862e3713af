import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expire } from '../../../server/maintenance/retention.ts';
import { SHA1 } from '../../../shared/git/object.ts';
import { Reftable } from '../../../shared/reftable/reader.ts';
import { ReftableStack } from '../../../shared/reftable/stack.ts';
import { TestAgent } from '../../support/agent.ts';
import { randomHistory } from '../../support/history.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { hex, raw, text, wireClient } from '../../support/wire-client.ts';
import { logOf, refTo, tableOf } from '../../unit/reftable/samples.ts';
import { expectMirror, published } from '../node/fixtures.ts';
import { blobKeys, expectSound, FORGETFUL, isStored, withGarbage } from './fixtures.ts';

test('the history keeps each value that a ref had in the period, and the last few of a ref that exists', () => {
  const histories = {
    busy: [110, 109, 108, 107, 50, 40, 30],
    deletedLately: [-105, 20, 10],
    deletedLongAgo: [-60, 10],
    idle: [50, 40, 30, 20],
    purged: [110, 109],
  };
  const refs = [];
  const logs = Object.entries(histories).flatMap(([name, times]) => {
    const last = Math.abs(times[0]);
    refs.push(times[0] < 0 ? { name, updateIndex: last, value: { kind: 'deleted' } } : refTo(name, last));
    return times.map((time) => {
      const { entry, ...key } = logOf(name, Math.abs(time));
      const newId = time < 0 ? SHA1.zero : '2'.repeat(40);
      return { ...key, entry: { ...entry, oldId: '1'.repeat(40), newId, time: Math.abs(time) } };
    });
  });
  const stackOf = (table) => new ReftableStack([new Reftable(table)]);
  const retention = { since: 100, values: 3, purge: ['pur*'] };
  const expiry = expire(stackOf(tableOf({ minUpdateIndex: 1, maxUpdateIndex: 110, refs, logs })), retention);
  const stack = stackOf(expiry.table);
  expect(Object.keys(histories).map((name) => [...stack.log(name)].map(({ entry }) => entry.time))).toEqual([
    [110, 109, 108, 107, 50],
    [105, 20, 10],
    [],
    [50, 40, 30],
    [110],
  ]);
  expect([...stack.log('purged')][0].entry.oldId).toBe(SHA1.zero);
  expect([...stack.changedSince(0)].map(({ name }) => name)).toEqual([
    'busy',
    'deletedLately',
    'idle',
    'purged',
  ]);
  expect(expiry).toMatchObject({ oldestCursor: 60, updates: 7 });
  expect(expire(stack, retention)).toBeUndefined();
});

test('what the history covers stays restorable through a collection', async () => {
  const { client, lost } = await withGarbage({ historyMs: 3_600_000 });
  await client.ask({ repack: {} });
  expect((await client.ask({ gc: {} })).gc).toMatchObject({ updates: 0, objects: 0 });
  const restore = { name: Buffer.from('refs/heads/topic'), version: 3 };
  expect(hex((await client.ask({ restore })).restored.id)).toBe(lost);
  await expectSound(client);
});

test('what it does not cover goes, and a client that missed the deletion gets all refs', async () => {
  const { box, node, client, lost } = await withGarbage();
  const { cursor } = (await client.ask({ refs: {} })).refs;
  expect((await client.ask({ gc: {} })).gc).toMatchObject({ updates: 2, objects: 3 });
  expect(await isStored(client, lost)).toBe(false);
  await expectMirror(box, node.repo, 'a');
  expect(await blobKeys(node)).toHaveLength((await client.ask({ scrub: {} })).scrub.blobs);
  const since = async (version) =>
    (await client.ask({ refs: { since: { ...cursor, version } } })).refs.complete;
  expect([await since(2), await since(3)]).toEqual([true, false]);
  expect((await client.ask({ gc: {} })).gc).toMatchObject({ updates: 0, objects: 0, blobs: 0 });
});

test('a purge takes a leaked secret off the disk, even out of the cached pack', async () => {
  const { box, node, client, first } = await published({ policy: { graceMs: 0 } });
  const secret = noise('secret', 200);
  const leak = await box.commit('a', { key: secret });
  await box.git('a', 'push', '-q', 'origin', 'main');
  await client.ask({ repack: {} });
  await box.git('a', 'reset', '-q', '--hard', first);
  await box.git('a', 'push', '-qf', 'origin', 'main');
  // Noise does not deflate, so it is stored as it is.
  const onDisk = () =>
    readdirSync(box.path('node-data'), { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile() && entry.parentPath.includes('blobs'))
      .some((entry) => readFileSync(`${entry.parentPath}/${entry.name}`).includes(secret));

  const agent = new TestAgent(box);
  expect(await agent.dht('a', 'repo', 'gc', 'origin')).toContain('dropped 0 objects');
  expect(onDisk()).toBe(true);
  await expect(agent.dht('a', 'repo', 'gc', 'origin', '--purge-history', 'main')).rejects.toThrow(
    'add --yes',
  );
  expect(await agent.dht('a', 'repo', 'gc', 'origin', '--purge-history', 'main', '--yes')).toContain(
    'dropped 3 objects',
  );
  expect([onDisk(), await isStored(client, leak)]).toEqual([false, false]);
  const { entries } = (await client.ask({ history: {} })).history;
  expect(entries.map(({ name, oldId, newId }) => [text(name), hex(oldId), hex(newId)])).toEqual([
    ['refs/heads/main', '', first],
  ]);
  expect(node.audited).toContainEqual(
    expect.objectContaining({ operation: 'gc', purge: ['refs/heads/main'] }),
  );
  await expectMirror(box, node.repo, 'a');
});

test.each([1, 2])(
  'after random history %i is cut back, the store holds just what git says is reachable',
  async (seed) => {
    const box = sandbox();
    const node = await watchedNode(box, { policy: FORGETFUL });
    const { commits, refs } = await randomHistory(box, 'source', { seed });
    for (const at of [20, 10, 5])
      await box.git('source', 'push', '-q', node.repo, `${commits.at(-at)}:refs/steps/${at}`);
    await box.git('source', 'push', '-q', '--mirror', node.repo);
    const list = async () =>
      (await box.git('source', 'rev-list', '--all', '--objects', '--no-object-names')).split('\n');
    const before = await list();
    for (const name of Object.keys(refs))
      if (name !== 'refs/heads/main') await box.git('source', 'update-ref', '-d', name);
    await box.git('source', 'update-ref', 'refs/heads/main', commits[Math.floor(commits.length / 2)]);
    await box.git('source', 'update-ref', 'refs/notes/kept', commits.at(-8));
    await box.git('source', 'push', '-q', '--mirror', node.repo);

    const client = await wireClient(box, node.repo);
    await client.ask({ gc: { purge: ['refs/*'] } });
    const stored = [];
    for (const id of before) if (await isStored(client, id)) stored.push(id);
    expect(stored.length).toBeLessThan(before.length);
    expect(stored.sort()).toEqual((await list()).sort());
    await expectMirror(box, node.repo, 'source');
    expect(
      (await client.fetch([commits.at(-8)], [], { haves: [raw(commits[0])] })).data.length,
    ).toBeGreaterThan(32);
  },
);

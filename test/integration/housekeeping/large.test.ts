// How a large repository is maintained. The policy makes one of a few thousand objects count as large.
import { expect, test } from 'vitest';
import { stored } from '../../../server/backend/records.ts';
import { ObjectDatabase } from '../../../server/odb/object-database.ts';
import { filesUnder, namedFile } from '../../../server/odb/stored-files.ts';
import { SHA1 } from '../../../shared/git/object.ts';
import { oldIndexOf } from '../../support/old-index.ts';
import {
  appendingEntry,
  commitOf,
  idOf,
  indexPack,
  packOf,
  treeOf,
  wholeEntry,
} from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { hex, wireClient } from '../../support/wire-client.ts';
import { withHistory } from '../node/fixtures.ts';
import { blobKeys, expectSound } from './fixtures.ts';

const EAGER = { policy: { largeObjects: 2000, quietMs: 10, graceMs: 0 } };
const bitmapsOf = ({ packs }) => packs.map(({ bitmaps }) => bitmaps !== '');

test('new commits get bitmaps, and the cached pack is rebuilt only once it has grown by a quarter', async () => {
  const { box, node, client, history, push, manifest } = await withHistory(2000, EAGER);
  const [{ index }] = (await manifest()).packs;
  await expect.poll(async () => bitmapsOf(await manifest())).toEqual([true]);
  await push(300);
  await expect.poll(async () => bitmapsOf(await manifest())).toEqual([true, true]);
  expect((await manifest()).packs[0].index).toBe(index);

  await box.git('.', 'init', '-q', 'clone');
  const have = history.commits[1500];
  await indexPack(box, 'clone', (await client.fetch([have])).data);
  const { fetch, data } = await client.fetch([history.tip], [have], { thin: true });
  await indexPack(box, 'clone', data);
  const expected = await box.git('clone', 'rev-list', '--count', '--objects', history.tip, `^${have}`);
  expect(fetch).toMatchObject({ objects: Number(expected), explanation: { strategy: 'bitmap' } });
  expect(fetch.explanation.commitsVisited - 799).toBeLessThan(60);
  expect(fetch.explanation.treesVisited).toBeLessThan(150);

  await push(300);
  await expect.poll(async () => bitmapsOf(await manifest())).toEqual([true]);
  await expectSound(client);
  expect(node.logged).toEqual([]);
});

test('deleting a branch leaves the cached pack of a large repository in use', async () => {
  const { box, node, client, history, push } = await withHistory(600, { policy: { largeObjects: 2000 } });
  await push(10);
  const main = history.tip;
  const topic = packOf(history.commit(20));
  await client.push([['refs/heads/topic', '', history.tip]], topic);
  const { packs } = await client.ask({ repack: {} });
  expect([packs.packs, packs.cached[0].tips.map(hex)]).toEqual([2, [main]]);
  await box.git('.', 'clone', '-q', node.repo, 'clone');
  await box.git('clone', 'fsck');
  await client.push([['refs/heads/topic', history.tip, '']]);
  expect((await client.ask({ packs: {} })).packs.cached[0].servesClones).toBe(true);
});

test.each([
  [2000, true],
  [20_000, false],
])(
  'a repack ends with a shallow clone only if the pack is large (over %i objects)',
  async (largeObjects, expected) => {
    const { client, history } = await withHistory(600, { policy: { largeObjects } });
    await client.ask({ repack: {} });
    const { fetch } = await client.fetch([history.tip], [], { depth: 1, thin: true, includeTags: true });
    expect([fetch.objects, fetch.explanation.cachedAnswer]).toEqual([586, expected]);
  },
);

test('a merge drops the bitmaps of the packs that it renumbers, and new ones follow', async () => {
  const { box, node, client, history, push, manifest } = await withHistory(2000, EAGER);
  await push(250);
  await expect.poll(async () => bitmapsOf(await manifest())).toEqual([true, true]);
  for (let count = 0; count < 16; count++) await push(10);
  await expect.poll(async () => (await manifest()).packs.length).toBeLessThan(8);
  await expect.poll(async () => bitmapsOf(await manifest()).slice(1)).toContain(true);
  expect((await client.fetch([history.tip], [history.commits[1000]])).fetch.objects).toBe(5 * 1409);
  await box.git('.', 'clone', '-q', '--single-branch', node.repo, 'clone');
  await box.git('clone', 'fsck');
});

test('a node reads a large index of format 1, and converts it when it starts', async () => {
  const { box, node, client, history, manifest } = await withHistory(2500);
  const { meta, chunks } = node.folder;
  const files = filesUnder(chunks, async () => '80000000');
  const written = await manifest();
  const [pack] = (await ObjectDatabase.open({ files, caches: node.caches, scope: '' }, SHA1, written.packs))
    .packs;
  const old = namedFile('index', oldIndexOf(pack, await files.get(pack.ref.index)));
  await files.put(old);
  const { version } = (await client.ask({ packs: {} })).packs.cached[0];
  const value = stored.Manifest.encode({
    ...written,
    packs: [{ ...pack.ref, index: old.name, indexFormat: 0 }],
  }).finish();
  await meta.transact({ expect: [], put: [{ key: 'manifests/80000000', value }] });
  const fetch = async (through) => (await through.fetch([history.tip], [history.commits.at(-3)])).data;
  const before = await fetch(client);

  const upgraded = await watchedNode(box, { policy: { graceMs: 0 } });
  await expect
    .poll(async () => (await manifest()).packs)
    .toMatchObject([{ indexFormat: 2, bitmaps: expect.stringMatching(/./) }]);
  await expect.poll(() => blobKeys(node)).not.toContain(`80000000/${old.name}`);
  const other = await wireClient(box, upgraded.repo);
  expect(await fetch(other)).toEqual(before);
  expect((await other.ask({ packs: {} })).packs.cached[0].version).toBe(version);
  await expectSound(other);
});

test('a large pack whose newest files are deltas on old ones is rebuilt, so that shallow clones can copy them', async () => {
  const box = sandbox();
  const node = await watchedNode(box, EAGER);
  const client = await wireClient(box, node.repo);
  const names = Array.from({ length: 1100 }, (_, at) => `${1000 + at}`);
  const [old, newest] = ['', '!'].map((suffix) =>
    treeOf(...names.map((name) => ['100644', name, idOf('blob', name + suffix)])),
  );
  const first = commitOf(idOf('tree', old));
  const second = commitOf(idOf('tree', newest), idOf('commit', first));
  const entries = [
    ...[second, first].map((commit) => wholeEntry('commit', commit)),
    ...[newest, old].map((tree) => wholeEntry('tree', tree)),
    ...names.flatMap((name) => [wholeEntry('blob', name), appendingEntry(idOf('blob', name), name, '!')]),
  ];
  await client.push([['refs/heads/main', '', idOf('commit', second)]], packOf(entries));
  await expect
    .poll(async () => (await client.ask({ packs: {} })).packs.cached[0])
    .toMatchObject({ deltas: 0, bitmaps: 2 });
  await box.git('.', 'clone', '-q', node.repo, 'clone');
  await box.git('clone', 'fsck');
});

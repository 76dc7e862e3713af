import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { encodePackHeader } from '../../../shared/pack/entry.ts';
import { randomHistory } from '../../support/history.ts';
import { noise } from '../../support/noise.ts';
import { encodeIds, encodeStarts, listEntries } from '../../support/pack-entries.ts';
import { gitPack, indexPack } from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { hex, raw, wireClient } from '../../support/wire-client.ts';
import { expectMirror, lines, objectIds, published } from './fixtures.ts';

async function download(client, pack) {
  const chunks = pack.chunkSizes.map((_, ordinal) =>
    client.ask({ chunk: { packVersion: pack.version, ordinal } }),
  );
  const parts = (await Promise.all(chunks)).map(({ data }) => data);
  return Buffer.concat([encodePackHeader(pack.objects), ...parts, pack.checksum]);
}

test('a first push is the cached pack, and a clone is that as stored plus what is newer', async () => {
  const { box, client, first } = await published();
  const [pack] = (await client.ask({ packs: {} })).packs.cached;
  expect([pack.tips.map(hex), pack.objects, pack.servesClones]).toEqual([[first], 4, true]);
  const file = await download(client, pack);
  expect(file.length).toBe(pack.bytes);
  expect((await client.fetch([first])).data).toEqual(file);

  const second = await box.commit('a', { 'dir/file': lines(200, 5) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  const { fetch, data } = await client.fetch([second]);
  expect(fetch.explanation).toMatchObject({ strategy: 'cached-pack', treesVisited: 0 });
  expect(data.subarray(12, file.length - 20)).toEqual(file.subarray(12, -20));
  await box.git('.', 'init', '-q', 'b');
  await indexPack(box, 'b', data);
});

test("the starts of a cached pack's entries and its ids are those that git finds", async () => {
  const { box, client } = await published();
  const [pack] = (await client.ask({ packs: {} })).packs.cached;
  const input = await download(client, pack);
  await box.gitBytes('a', ['index-pack', '--stdin', box.path('cached.pack')], { input });
  const entries = await listEntries(box, 'a', readFileSync(box.path('cached.idx')));
  const packVersion = pack.version;
  expect((await client.ask({ chunk: { packVersion } })).replies).toEqual([]);
  const { chunkEntries } = await client.ask({ chunk: { packVersion, entries: true } });
  const inFirstChunk = entries.filter(({ offset }) => offset < 12 + pack.chunkSizes[0]);
  expect(hex(chunkEntries.starts)).toBe(hex(encodeStarts(inFirstChunk, 12)));

  const ids = (start, count) => client.ask({ packIndex: { packVersion, start, count } });
  expect((await ids(1, 3)).data).toEqual(encodeIds(entries.slice(1)));
  await expect(ids(1, 4)).rejects.toMatchObject({ reason: 'invalid-argument' });
  await expect(client.ask({ packIndex: { packVersion: 'other' } })).rejects.toMatchObject({
    code: 'NOT_FOUND',
  });
});

test('a clone never gets what was force-pushed away', async () => {
  const { box, node, client } = await published();
  await box.git('a', 'checkout', '-q', '--orphan', 'clean');
  await box.commit('a', { 'dir/file': lines(200, 1) });
  await box.git('a', 'branch', '-M', 'main');
  await box.git('a', 'push', '-qf', 'origin', 'main');
  await box.git('a', 'remote', 'remove', 'origin');
  await expectMirror(box, node.repo, 'a');
  expect((await client.ask({ packs: {} })).packs.cached[0].servesClones).toBe(false);
  expect((await client.ask({ repack: {} })).packs.cached[0].servesClones).toBe(true);
  await expectMirror(box, node.repo, 'a');
});

test.each([
  [5, 'sha1'],
  [6, 'sha256'],
] as const)(
  'after a repack of history %i in %s every fetch is complete, and one by bitmaps exact',
  async (seed, hash) => {
    const box = sandbox();
    const node = await watchedNode(box);
    const { commits } = await randomHistory(box, 'source', { seed, hash, commits: 90 });
    await box.git('source', 'push', '-q', node.repo, `${commits[30]}:refs/heads/main`);
    await box.git('source', 'push', '-q', '--mirror', node.repo);
    const client = await wireClient(box, node.repo);
    const { packs } = await client.ask({ repack: {} });
    expect(packs.cached[0].bitmaps).toBeGreaterThan(0);
    await expectMirror(box, (await watchedNode(box)).repo, 'source');

    const reach = async (id) =>
      (await box.git('source', 'rev-list', '--objects', '--no-object-names', id)).split('\n');
    const strategies = [];
    for (let i = 0; i < 6; i++) {
      const [want, have, clone] = [commits[89 - i * 5], commits[i * 11], `clone-${i}`];
      await box.git('.', 'init', '-q', `--object-format=${hash}`, clone);
      await indexPack(box, clone, (await client.fetch([have])).data);
      const { fetch, data } = await client.fetch([want], [have], { thin: i % 2 === 1 });
      await indexPack(box, clone, data);
      const [held, wanted] = [await reach(have), await reach(want)];
      expect(await objectIds(box, clone)).toEqual([...new Set([...held, ...wanted])].sort());
      strategies.push(fetch.explanation.strategy);
      if (strategies[i] === 'bitmap')
        expect(fetch.objects).toBe(wanted.filter((id) => !held.includes(id)).length);
    }
    expect(strategies).toContain('bitmap');
  },
);

test('a push during a repack is kept, and a download of the old pack can finish', async () => {
  const { box, node, client, first } = await published();
  const [old] = (await client.ask({ packs: {} })).packs.cached;
  const second = await box.commit('a', { 'dir/file': lines(200, 5) });
  const pack = await gitPack(box, 'a', second, `^${first}`);
  node.intercept['chunks.put'] = async (proceed) => {
    delete node.intercept['chunks.put'];
    await client.push([['refs/heads/main', first, second]], pack);
    return proceed();
  };
  const { packs } = await client.ask({ repack: {} });
  expect([packs.packs, packs.cached[0].name]).toEqual([2, old.name]);
  expect(packs.cached[0].version).not.toBe(old.version);
  await box.git('a', 'remote', 'remove', 'origin');
  await indexPack(box, await expectMirror(box, node.repo, 'a'), await download(client, old));
  await expect(client.ask({ chunk: { packVersion: 'other' } })).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('identical fetches are computed once, and the one who started it may leave', async () => {
  const { box, first } = await published();
  const second = await box.commit('a', { big: noise('big', 50_000) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  const cold = await watchedNode(box);
  const client = await wireClient(box, cold.repo);
  let open;
  const gate = new Promise((resolve) => (open = resolve));
  cold.intercept['chunks.get'] = (proceed, key) => (key.endsWith('.chunk') ? gate.then(proceed) : proceed());
  const leaver = client.calls.open({ fetch: { wants: [raw(second)], haves: [raw(first)], done: true } });
  await expect.poll(() => cold.calls.some(({ args }) => String(args[0]).endsWith('.chunk'))).toBe(true);
  const fetches = Array.from({ length: 10 }, () => client.fetch([second], [first]));
  await client.refs();
  await client.refs();
  leaver.cancel();
  await client.refs();
  open();
  const answers = [...(await Promise.all(fetches)), await client.fetch([second], [first])];
  expect(answers.map(({ fetch }) => fetch.explanation.cachedAnswer)).toEqual(answers.map(() => true));
  expect(new Set(answers.map(({ data }) => hex(data))).size).toBe(1);
});

test('small packs are merged as pushes pile up, and long chains of deltas are cut', async () => {
  const { box, node, client } = await published();
  let text = lines(200);
  for (let i = 0; i < 70; i++) {
    await box.commit('a', { 'dir/file': (text += `more ${i}\n`) });
    await box.git('a', 'push', '-q', node.repo, 'main');
  }
  await expect.poll(async () => (await client.ask({ packs: {} })).packs.packs).toBeLessThan(24);
  await box.git('a', 'remote', 'remove', 'origin');
  const mirror = await expectMirror(box, (await watchedNode(box)).repo, 'a');
  const { stdout } = await box.run(mirror, 'sh', ['-c', 'git verify-pack -s objects/pack/*.idx']);
  expect(Math.max(...[...stdout.matchAll(/length = (\d+)/g)].map(([, depth]) => Number(depth)))).toBe(50);
  expect(node.logged).toEqual([]);
});

import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stored } from '../../../server/backend/records.ts';
import { CHUNK_BYTES } from '../../../server/odb/chunk.ts';
import { noise } from '../../support/noise.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

/** A second repository, whose first pack spans several chunks. */
async function large() {
  const setup = await published();
  const { box, node } = setup;
  const files = Array.from({ length: 8 }, (_, i) => noise(`file ${i}`, 900_000));
  await box.commit('a', { ...files, huge: noise('huge', 2_500_000) });
  const edited = files.map((file, i) =>
    Buffer.concat([file.subarray(0, 700_000), noise(`edit ${i}`, 190_000)]),
  );
  const tip = await box.commit('a', { ...edited });
  await box.git('a', 'push', '-q', `${node.url}/team/large.git`, 'main');
  return { ...setup, tip };
}

test('a pack is stored as chunks of one type, with local indexes, base links, fragments and hints', async () => {
  const { folder } = (await large()).node;
  const { sequence } = stored.RepositoryId.decode((await folder.meta.get('names/team/large'))!.value);
  expect(sequence).toBe(2);
  const manifest = stored.Manifest.decode((await folder.meta.get('manifests/40000000'))!.value);
  const get = (name: string) => folder.chunks.get(`40000000/${name}`);
  const index = stored.PackIndex.decode(await get(manifest.packs[0].index));
  const chunks = await Promise.all(
    index.chunks.map(async ({ name }) => stored.Chunk.decode(await get(name))),
  );

  expect(index.counts).toEqual([3, 0, 4, 18]);
  expect(chunks.slice(0, 2).map(({ lengths }) => lengths.length)).toEqual([3, 4]);
  for (const [number, { data, lengths, baseChunks, prefetch }] of chunks.entries()) {
    expect(data.length).toBeLessThanOrEqual(CHUNK_BYTES);
    if (lengths.length > 0) expect(lengths.reduce((sum, length) => sum + length)).toBe(data.length);
    expect(baseChunks.every((base) => base < number) && prefetch.every((next) => next < chunks.length)).toBe(
      true,
    );
  }
  const head = chunks.findIndex(({ fragments }) => fragments.length > 0);
  expect(chunks[head].fragments).toEqual([head + 1, head + 2]);
  expect(chunks.some(({ baseChunks }) => baseChunks.length > 0)).toBe(true);
  expect(chunks.some(({ prefetch }) => prefetch.length > 0)).toBe(true);
});

test('a cold clone reads each chunk once, and several at a time', async () => {
  const { box } = await large();
  const cold = await watchedNode(box);
  let [reading, maxReading] = [0, 0];
  cold.intercept['chunks.get'] = (proceed, key) => {
    if (!key.endsWith('.chunk')) return proceed();
    maxReading = Math.max(maxReading, ++reading);
    return proceed().finally(() => reading--);
  };
  await box.git('.', 'clone', '-q', `${cold.url}/team/large.git`, 'b');
  const read = cold.calls.filter(({ name }) => name === 'chunks.get').map(({ args }) => args[0]);
  expect(read.sort()).toEqual((await cold.contents()).filter((key) => key.startsWith('40000000/')));
  expect(maxReading).toBeGreaterThan(2);
  const metrics = await (await fetch(`${cold.url}/-/metrics`)).text();
  expect(metrics).toContain(`git_dht_chunk_store_reads_total ${read.length}\n`);
});

test('a push that goes to a worker reads nothing that the node has cached', async () => {
  const { box, node } = await published();
  await box.commit('a', { large: noise('large', 400_000) });
  const counts = await node.count(() => box.git('a', 'push', '-q', node.repo, 'main'));
  // The one read is of the index that the worker has made.
  expect(counts['chunks.get']).toBe(1);
});

test('after a repack, a client that is one commit behind still gets a changed file as a delta', async () => {
  const { box, node } = await published();
  const content = noise('file', 100_000);
  const have = await box.commit('a', { file: content });
  const want = await box.commit('a', { file: Buffer.concat([content, Buffer.from('more')]) });
  await box.git('a', 'push', '-q', node.repo, 'main');
  const client = await wireClient(box, node.repo);
  await client.ask({ repack: {} });
  const { data, fetch } = await client.fetch([want], [have], { thin: true });
  expect(fetch.explanation.strategy).toBe('bitmap');
  expect(data.length).toBeLessThan(1000);
});

test('the caches stay within their size', async () => {
  const { box, tip } = await large();
  const client = await wireClient(
    box,
    `${(await watchedNode(box, { cacheBytes: 4 * 2 ** 20 })).url}/team/large.git`,
  );
  expect((await client.fetch([tip])).data.length).toBeGreaterThan(6_000_000);
  expect((await client.ask({ health: {} })).health.nodes[0].cacheBytes).toBeLessThan(4 * 2 ** 20);
});

test.each(['chunk', 'index', 'ref'])(
  'a damaged or missing %s file is reported and never served',
  async (kind) => {
    const { box } = await published();
    const root = box.path('node-data/chunks');
    const file = join(
      root,
      readdirSync(root, { recursive: true, encoding: 'utf8' }).find((name) => name.endsWith(`.${kind}`))!,
    );
    const sound = readFileSync(file);
    const cold = await watchedNode(box);
    const clone = () => box.tryGit('.', ['clone', '-q', cold.repo, 'b']);
    writeFileSync(
      file,
      sound.map((byte, at) => (at === 60 ? byte ^ 1 : byte)),
    );
    expect((await clone()).stderr).toContain(`.${kind} is damaged`);
    rmSync(file);
    expect((await clone()).stderr).toContain(`.${kind} is missing`);
    writeFileSync(file, sound);
    expect((await clone()).status).toBe(0);
  },
);

test.each([
  ['of a later format', { format: 4 }, 'has format 4, and this node reads format 3; upgrade'],
  ['with another name', { format: 1, name: 'other' }, 'the manifest of team/project is damaged'],
])('a manifest %s is refused and left alone', async (_, manifest, problem) => {
  const { box, node } = await published();
  const key = 'manifests/80000000';
  await node.folder.meta.transact({
    expect: [],
    put: [{ key, value: stored.Manifest.encode(manifest).finish() }],
  });
  const before = await node.contents();
  expect((await box.tryGit('a', ['push', 'origin', 'main:x'])).stderr).toContain(problem);
  expect(await node.contents()).toEqual(before);
});

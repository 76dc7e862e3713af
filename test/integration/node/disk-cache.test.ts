// The node is given a disk cache although its store is local. test/cluster does the same on S3.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { EncryptedChunkStore } from '../../../server/backend/encrypted-chunk-store.ts';
import { Keyring } from '../../../server/backend/keyring.ts';
import { noise } from '../../support/noise.ts';
import { packOf } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { WideHistory } from '../../support/wide-history.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { expectSound } from '../housekeeping/fixtures.ts';
import { withHistory } from './fixtures.ts';

async function setUp() {
  const setup = await withHistory(1000);
  const { box, history } = setup;
  async function start(options = {}) {
    const node = await watchedNode(box, {
      diskCache: { folder: box.path('cache'), bytes: 2 ** 26 },
      ...options,
    });
    const client = await wireClient(box, node.repo);
    const fetch = async (behind = 5) =>
      (await client.fetch([history.tip], [history.commits.at(-behind)])).data;
    return { node, client, fetch };
  }
  const copies = (kind: string) =>
    readdirSync(box.path('cache'), { recursive: true })
      .filter((name) => name.endsWith(kind))
      .map((name) => box.path('cache', name));
  const first = await start();
  const pack = await first.fetch();
  await first.node.close();
  return { ...setup, start, copies, pack };
}

test('a node that is started again answers from its disk cache, but scrubs the store', async () => {
  const { start, pack } = await setUp();
  const { node, client, fetch } = await start();
  expect(await fetch()).toEqual(pack);
  expect(node.calls.filter(({ name }) => name === 'chunks.get')).toEqual([]);
  await expectSound(client);
  expect(node.calls.some(({ name, args }) => name === 'chunks.get' && args[0].endsWith('.pages'))).toBe(true);
});

test('a damaged or deleted copy is replaced from the store', async () => {
  const { box, start, copies, pack } = await setUp();
  for (const file of [...copies('.chunk'), ...copies('.pages')])
    writeFileSync(
      file,
      readFileSync(file).map((byte) => ~byte),
    );
  const damaged = await start();
  await expect(damaged.fetch()).rejects.toMatchObject({ reason: 'damaged-stored-data' });
  await expect.poll(damaged.fetch).toEqual(pack);
  await damaged.node.close();

  const { client, fetch } = await start();
  await client.ask({ refs: { filters: true } });
  rmSync(box.path('cache'), { recursive: true });
  await expect.poll(fetch).toEqual(pack);
});

test("a deleted repository leaves each node's disk cache", async () => {
  const { client, start, copies } = await setUp();
  await start({ policy: { pruneMs: 50, roundMs: 5000 } });
  expect(copies('.pages')).toHaveLength(1);
  await client.ask({ delete: {} });
  await expect.poll(() => [...copies('.pages'), ...copies('.chunk')]).toEqual([]);
});

test.each([false, true])(
  'with keys, pages are read from encrypted files; a disk cache: %s',
  async (cached) => {
    const { box, node: plain } = await withHistory(1);
    const keyring = new Keyring([noise('key', 32)]);
    const chunks = new EncryptedChunkStore(plain.folder.chunks, keyring);
    const diskCache = cached ? { folder: box.path('cache'), bytes: 2 ** 26 } : undefined;
    const node = await watchedNode(box, { chunks, keyring, diskCache });
    const client = await wireClient(box, `${node.url}/team/secret.git`);
    const history = new WideHistory('secret');
    const pack = packOf(history.commit(1000));
    await client.push([['refs/heads/main', '', history.tip]], pack);
    await box.git('.', 'clone', '-q', '--depth', '2', `${node.url}/team/secret.git`, 'clone');
    expect(await box.git('clone', 'rev-parse', 'HEAD')).toBe(history.tip);
    const files = readdirSync(box.root, { recursive: true }).filter((name) => name.endsWith('.pages'));
    expect(files.map((name) => readFileSync(box.path(name)).includes(raw(history.tip)))).toEqual(
      cached ? [false, false] : [false],
    );
  },
);

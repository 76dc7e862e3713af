// The cost of a small request must not grow with the repository. These tests count reads, and never time.
import { expect, test } from 'vitest';
import { noise } from '../../support/noise.ts';
import { idOf, packOf, wholeEntry } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { expectSound } from '../housekeeping/fixtures.ts';
import { metric, withHistory } from './fixtures.ts';

/** What a push of one commit and its fetch read on a node that has just started, and then what the next ones read. */
async function costs(commits: number) {
  const { box, client: admin, history, push } = await withHistory(commits);
  await admin.ask({ repack: {} });
  const node = await watchedNode(box);
  const client = await wireClient(box, node.repo);
  await push(1, client);
  const fetchNewest = (options = {}) =>
    client.fetch([history.tip], [history.commits.at(-2)], { thin: true, ...options });
  const { fetch } = await fetchNewest();
  const pages = await metric(node, 'git_dht_page_reads_total');
  const files = node.calls.filter(({ name }) => name === 'chunks.get').map(({ args }) => args[0]);
  const again = await node.count(() => fetchNewest({ includeTags: true }));
  return { fetch, pages, files, again, pagesAgain: (await metric(node, 'git_dht_page_reads_total')) - pages };
}

test('a small push and fetch read a few pages of the index, however large it is', async () => {
  const [small, large] = [await costs(1500), await costs(15_000)];
  for (const { fetch, pages, files, again, pagesAgain } of [small, large]) {
    expect(fetch.objects).toBe(5);
    expect(fetch.explanation.commitsVisited + fetch.explanation.treesVisited).toBeLessThan(40);
    // The larger index has 660 pages.
    expect(pages).toBeGreaterThan(0);
    expect(pages).toBeLessThan(100);
    expect(files.filter((key) => key.endsWith('.pages'))).toEqual([]);
    expect([again['chunks.get'], pagesAgain]).toEqual([undefined, 0]);
  }
});

test("a worker finds in the shared cache what the node's other threads have read", async () => {
  const { box, history } = await withHistory(1500);
  const node = await watchedNode(box);
  const client = await wireClient(box, node.repo);
  await expectSound(client);
  const pages = await metric(node, 'git_dht_page_reads_total');
  const counts = await node.count(() => client.fetch([history.tip], [history.commits[100]]));
  expect(
    node.calls.filter(({ name, args }) => name === 'chunks.get' && /\.(chunk|pages)$/.test(args[0])),
  ).toEqual([]);
  expect(counts['meta.get']).toBe(1);
  expect(await metric(node, 'git_dht_page_reads_total')).toBeLessThan(pages + 15);
});

test('pushes wait for memory, and all get through', async () => {
  const workBytes = 48 * 2 ** 20;
  const { box, node, client } = await withHistory(1, { workBytes });
  let release;
  const released = new Promise((resolve) => (release = resolve));
  node.intercept['chunks.put'] = (proceed) => released.then(proceed);
  const pushes = Array.from({ length: 12 }, (_, at) => {
    const blob = noise(`blob ${at}`, 400_000);
    return client.push([[`refs/tags/${at}`, '', idOf('blob', blob)]], packOf([wholeEntry('blob', blob)]));
  });
  await expect.poll(() => metric(node, 'git_dht_memory_waiting')).toBe(11);
  expect(await metric(node, 'git_dht_memory_reserved_bytes')).toBeLessThan(workBytes);
  await box.git('.', 'clone', '-q', node.repo, 'meanwhile');
  release();
  expect((await Promise.all(pushes)).flat()).toEqual(Array(12).fill(''));
  await expect.poll(() => metric(node, 'git_dht_memory_reserved_bytes')).toBe(0);
});

test('a client that leaves a long pack unread gives its memory back', async () => {
  const { node, client, history } = await withHistory(12_000, { cacheBytes: 8 * 2 ** 20 });
  const [want, have] = [history.tip, history.commits[0]].map((id) => Buffer.from(id, 'hex'));
  expect((await client.fetch([history.tip], [history.commits[0]])).fetch.objects).toBe(11_999 * 5);
  const unread = client.calls.open({ fetch: { wants: [want], haves: [have], done: true } });
  await expect.poll(() => metric(node, 'git_dht_memory_reserved_bytes')).toBeGreaterThan(0);
  unread.cancel();
  await expect.poll(() => metric(node, 'git_dht_memory_reserved_bytes')).toBe(0);
});

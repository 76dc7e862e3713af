import { once } from 'node:events';
import { expect, test } from 'vitest';
import { BloomFilter } from '../../../shared/bloom-filter.ts';
import { WINDOW_BYTES } from '../../../shared/rpc/call.ts';
import { noise } from '../../support/noise.ts';
import { gitPack, idOf, indexPack, packOf, wholeEntry } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { hex, raw, text, wireClient } from '../../support/wire-client.ts';
import { lines, published } from './fixtures.ts';

const ABSENT = '12'.repeat(20);
const changes = ({ refs }) => refs.map((ref) => [text(ref.name), hex(ref.id)]);

test('refs come as changes since a version, and whole for a cursor of another epoch or the future', async () => {
  const { client, first } = await published();
  await client.push([['refs/heads/gone', '', first]]);
  const { cursor } = (await client.ask({ refs: {} })).refs;
  await client.push([
    ['refs/heads/gone', first, ''],
    ['refs/tags/v1', '', first],
  ]);
  for (let i = 0; i < 9; i++) await client.push([[`refs/other/${i}`, '', first]]);
  const prefixes = ['refs/tags/', 'refs/heads/', 'refs/heads/g'].map((prefix) => Buffer.from(prefix));
  const since = async (from) => (await client.ask({ refs: { since: from, prefixes } })).refs;

  const answer = await since(cursor);
  expect([answer.complete, changes(answer)]).toEqual([
    false,
    [
      ['refs/heads/gone', ''],
      ['refs/tags/v1', first],
    ],
  ]);
  expect(changes(await since(answer.cursor))).toEqual([]);
  for (const unusable of [
    { epoch: 'other', version: 1 },
    { epoch: cursor.epoch, version: 999 },
  ]) {
    const whole = await since(unusable);
    expect([whole.complete, changes(whole)]).toEqual([
      true,
      [
        ['refs/heads/main', first],
        ['refs/tags/v1', first],
      ],
    ]);
  }
});

test("a subscriber hears of another node's push, with a filter of just the new commits", async () => {
  const { box, first } = await published();
  const replica = await watchedNode(box);
  const call = (await wireClient(box, replica.repo)).calls.open({ subscribe: { filters: true } });
  const incoming = call[Symbol.asyncIterator]();
  const next = async () => (await incoming.next()).value.reply.refs;
  const holds = ({ filters }, id) =>
    filters.some(({ bits, hashes }) => new BloomFilter(bits, hashes).mayHave(raw(id)));
  const whole = await next();
  const second = await box.commit('a', { other: 'x' });
  await box.git('a', 'push', '-q', 'origin', 'main');
  const update = await next();
  expect(changes(update)).toEqual([['refs/heads/main', second]]);
  expect([whole.filtersComplete, holds(whole, first), holds(whole, second)]).toEqual([true, true, false]);
  expect([update.filtersComplete, holds(update, first), holds(update, second)]).toEqual([false, false, true]);
});

test('subscribers share one watch and one read of each change', async () => {
  const { box, client, first } = await published();
  const replica = await watchedNode(box);
  const { calls } = await wireClient(box, replica.repo);
  const feeds = Array.from({ length: 30 }, () => calls.open({ subscribe: {} })[Symbol.asyncIterator]());
  const hear = () => Promise.all(feeds.map((feed) => feed.next()));
  expect((await replica.count(hear))['meta.watch']).toBe(1);
  const counts = await replica.count(() => client.push([['refs/heads/x', '', first]]).then(hear));
  expect(counts['meta.get']).toBeLessThan(4);
});

test('a warm fetch reads the metadata store once and the chunk store not at all, misses included', async () => {
  const { box, node, client, first } = await published();
  await box.git('.', 'clone', '-q', node.repo, 'b');
  const second = await box.commit('a', { 'dir/file': lines(200, 5) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  let answer;
  const counts = await node.count(
    async () => (answer = await client.fetch([second], [first, ABSENT], { thin: true })),
  );
  expect(counts).toEqual({ 'meta.get': 1 });
  expect(answer.fetch).toMatchObject({ objects: 4, unknownHaves: [raw(ABSENT)] });
  expect(answer.data.length).toBeLessThan(500);
  await indexPack(box, 'b', answer.data);
  await box.git('b', 'merge', '--ff-only', second);
});

test('an unknown have or assumed commit asks for another round, and does nothing', async () => {
  const { box, client, first } = await published();
  const { fetch, data } = await client.fetch([first], [ABSENT], { done: false });
  expect([fetch.retry, fetch.unknownHaves.map(hex), data.length]).toEqual([true, [ABSENT], 0]);
  const updates = [{ name: Buffer.from('refs/heads/x'), newId: raw(first) }];
  const { push } = await client.ask(
    { push: { updates, assumed: [first, ABSENT].map(raw) } },
    await gitPack(box, 'a', 'main'),
  );
  expect(push.unknownAssumed.map(hex)).toEqual([ABSENT]);
  expect(await client.refs()).not.toHaveProperty(['refs/heads/x']);
});

test('a tip is served after its ref has moved away', async () => {
  const { box, client, first } = await published();
  await box.git('a', 'commit', '-q', '--amend', '-m', 'other');
  await box.git('a', 'push', '-qf', 'origin', 'main');
  expect((await client.fetch([first])).fetch.objects).toBe(4);
});

test('a call that is not read stalls at its window, holds up no other, and stops when cancelled', async () => {
  const { box, client } = await published();
  const big = await box.commit('a', { big: noise('big', 3 * WINDOW_BYTES) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  const cold = await watchedNode(box);
  const other = await wireClient(box, cold.repo);
  const stalled = other.calls.open({ fetch: { wants: [raw(big)], done: true } });
  await expect.poll(() => stalled.bytesReceived).toBeGreaterThanOrEqual(WINDOW_BYTES);
  expect(await other.refs()).toEqual(await client.refs());
  expect(stalled.bytesReceived).toBeLessThan(WINDOW_BYTES + 2 ** 21);
  stalled.cancel();
  await other.refs();
  expect(other.calls.openCalls).toBe(0);
  expect(cold.logged).toEqual([]);
});

test('an abbreviated id resolves across packs, or says why not', async () => {
  const { client, first } = await published();
  const byPrefix = new Map<string, string>();
  let twins: string[] | undefined;
  for (let i = 0; !twins; i++) {
    const prefix = idOf('blob', `${i}`).slice(0, 4);
    if (byPrefix.has(prefix)) twins = [byPrefix.get(prefix)!, `${i}`];
    byPrefix.set(prefix, `${i}`);
  }
  const ids = twins.map((content) => idOf('blob', content));
  for (const [i, content] of [...twins, twins[0]].entries()) {
    await client.push([[`refs/tags/${i}`, '', idOf('blob', content)]], packOf([wholeEntry('blob', content)]));
  }
  const resolve = (prefix: string) => client.ask({ resolve: { prefix } });
  expect((await resolve(first.slice(0, 7).toUpperCase())).resolved).toMatchObject({
    id: raw(first),
    type: 'commit',
  });
  expect((await resolve(ids[0].slice(0, 9))).resolved).toMatchObject({ id: raw(ids[0]), type: 'blob' });
  await expect(resolve(ids[0].slice(0, 4))).rejects.toMatchObject({
    code: 'AMBIGUOUS',
    message: expect.stringMatching(/^2 ids/),
  });
  await expect(resolve(ABSENT)).rejects.toMatchObject({ code: 'MISSING_OBJECT' });
  await expect(resolve('abc')).rejects.toMatchObject({ code: 'INVALID' });
});

test('errors have codes and end only their call; a broken frame ends the connection', async () => {
  const { box, node, client } = await published();
  await expect(client.fetch([ABSENT])).rejects.toMatchObject({ code: 'MISSING_OBJECT' });
  await expect(client.fetch(['1234'])).rejects.toMatchObject({ code: 'INVALID' });
  await expect(client.ask({})).rejects.toMatchObject({ code: 'UNSUPPORTED' });
  const absent = await wireClient(box, `${node.url}/team/absent.git`);
  for (const request of [{ refs: {} }, { subscribe: {} }])
    await expect(absent.ask(request)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await client.refs();
  client.socket.send(Buffer.from([0xff, 0xff, 0xff]));
  expect((await once(client.socket, 'close'))[0]).toBe(1002);
});

test('health is measured, and names a store that fails', async () => {
  const { node, client } = await published();
  const { health } = await client.ask({ health: {} });
  expect(health).toMatchObject({
    cursor: { version: 1 },
    nodes: [{ region: 'test', answering: true, appliedVersion: 1 }],
    metadata: { engine: 'lmdb', copies: 1, problem: '' },
    chunks: { engine: 'files', copies: 1, problem: '' },
  });
  expect(health.nodes[0].cacheBytes).toBeGreaterThan(0);
  node.intercept['chunks.get'] = () => Promise.reject(new Error('the disk is on fire'));
  expect((await client.ask({ health: {} })).health.chunks.problem).toBe('the disk is on fire');
});

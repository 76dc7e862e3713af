import { expect, test } from 'vitest';
import { copyInstallation } from '../../../server/service/copy.ts';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { noise } from '../../support/noise.ts';
import { gitPack, indexPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { blobKeys, expectSound, FORGETFUL, hold, isStored, withGarbage } from './fixtures.ts';

/** Resolves once the collection is committed and its sweep waits. `ended` is the rest of the call. */
async function startGc(client, gc = {}) {
  const frames = client.calls.open({ gc })[Symbol.asyncIterator]();
  while (!(await frames.next()).value.reply.progress.includes('Waiting for the requests'));
  return { ended: frames.next().then(({ value }) => value.reply.gc) };
}

/** Resolves when the sweep has twice found work that it must wait for. */
async function sweepWaits(node) {
  node.calls.length = 0;
  const looks = () => node.calls.filter(({ name, args }) => name === 'meta.scan' && args[0] === 'alive/');
  await expect.poll(() => looks().length).toBeGreaterThan(2);
}

/** A push that has read the manifest, and sends its pack on `finish`. */
async function openPush(node, client, name: string, id: string) {
  node.calls.length = 0;
  const call = client.calls.open({ push: { updates: [{ name: Buffer.from(name), newId: raw(id) }] } });
  await expect.poll(() => node.calls.length).toBeGreaterThan(0);
  await client.refs();
  return async function finish(pack?: Buffer) {
    if (pack) await call.write(pack);
    call.end();
    for await (const { reply } of call) return reply.push.results[0].refusal;
  };
}

test.each(['its parent', 'the ref itself'])(
  'a push is refused if %s is collected under it, and then works',
  async (kind) => {
    const { box, node, client, first, lost, child } = await withGarbage();
    const id = kind === 'its parent' ? child : lost;
    const finish = await openPush(node, client, 'refs/heads/new', id);
    const { ended } = await startGc(client);
    await expect(finish(id === child ? await gitPack(box, 'a', id, `^${lost}`) : undefined)).rejects.toThrow(
      'collected meanwhile; push again',
    );
    expect((await ended).objects).toBe(3);
    expect(await client.push([['refs/heads/new', '', id]], await gitPack(box, 'a', id, `^${first}`))).toEqual(
      [''],
    );
    await expectSound(client);
  },
);

test('a push that needs no garbage passes a collection', async () => {
  const { box, node, client, first } = await withGarbage();
  const id = await box.commit('a', { large: noise('large', 400_000) });
  const finish = await openPush(node, client, 'refs/heads/new', id);
  const { ended } = await startGc(client);
  expect(await finish(await gitPack(box, 'a', id, `^${first}`))).toBe('');
  await ended;
  await expectSound(client);
});

test.each(['a child', 'a ref'])(
  'garbage stays if %s brings it back into use during a collection',
  async (kind) => {
    const { box, node, client, first, lost, child } = await withGarbage();
    // Garbage in the cached pack has git build another, which is stored before the swap.
    await client.push([['refs/tags/t', '', lost]]);
    await client.ask({ repack: {} });
    await client.push([['refs/tags/t', lost, '']]);
    const storing = hold(node, 'chunks.put', (key) => key.endsWith('.bitmaps'));
    const collecting = client.ask({ gc: {} });
    await storing.reached;
    const other = await wireClient(box, (await watchedNode(box)).repo);
    const pack = kind === 'a child' ? await gitPack(box, 'a', child, `^${lost}`) : undefined;
    expect(await other.push([['refs/heads/new', '', pack ? child : lost]], pack)).toEqual(['']);
    storing.release();
    expect((await collecting).gc.objects).toBe(0);
    expect([await isStored(client, lost), await isStored(client, first)]).toEqual([true, true]);
    await expectSound(client);
  },
);

test('a fetch on another node, and a copy, finish from the blobs that a sweep is about to delete', async () => {
  const { box, node, client, lost } = await withGarbage({ graceMs: 0 });
  const cold = await watchedNode(box);
  const reading = hold(cold, 'chunks.get', (key) => key.endsWith('.chunk'));
  const fetching = (await wireClient(box, cold.repo)).fetch([lost]);
  await reading.reached;
  const reported = async () => {
    for await (const { value } of node.folder.meta.scan('nodes/'))
      if (value.includes('80000000')) return true;
  };
  await expect.poll(reported).toBe(true);
  const before = await blobKeys(node);
  const { ended } = await startGc(client);
  await sweepWaits(node);
  expect(await blobKeys(node)).toEqual(expect.arrayContaining(before));

  const backup = await openDataFolder(box.path('backup'));
  box.defer(() => backup.meta.close());
  let resume;
  const [put, paused] = [backup.chunks.put.bind(backup.chunks), new Promise((resolve) => (resume = resolve))];
  backup.chunks.put = async (key, bytes) => (key.startsWith('8') && (await paused), put(key, bytes));
  let copying;
  await new Promise((resolve) => (copying = copyInstallation(node.folder, backup, resolve)));
  reading.release();
  await box.git('.', 'init', '-q', 'fetched');
  await indexPack(box, 'fetched', (await fetching).data);
  await expect.poll(reported).toBeUndefined();
  await sweepWaits(node);
  expect(await blobKeys(node)).toEqual(expect.arrayContaining(before));
  resume();
  await copying;
  expect((await ended).blobs).toBeGreaterThan(0);
});

test('a push whose node was cut off while a sweep deleted its blobs cannot commit', async () => {
  const { box, node, client, first } = await withGarbage();
  await client.ask({ gc: {} });
  const frozen = await watchedNode(box);
  const id = await box.commit('a', { large: noise('large', 400_000) });
  const swapping = hold(frozen, 'meta.transact');
  const pack = await gitPack(box, 'a', id, `^${first}`);
  const pushing = (await wireClient(box, frozen.repo)).push([['refs/heads/main', first, id]], pack);
  await swapping.reached;
  // Its lease has lapsed, as far as the other node can tell.
  node.intercept['meta.scan'] = (proceed, prefix) => (prefix === 'nodes/' ? [] : proceed());
  expect((await client.ask({ gc: {} })).gc.bytes).toBeGreaterThan(400_000);
  swapping.release();
  await expect(pushing).rejects.toThrow('garbage collection ran during this request');
  expect((await client.refs())['refs/heads/main']).toBe(first);
  await expectSound(client);
});

test('a node that dies at any write of a collection leaves a whole repository, and another finishes', async () => {
  const { box, node, first, lost } = await withGarbage();
  const survivor = await watchedNode(box, { policy: FORGETFUL });
  const pack = await gitPack(box, 'a', lost);
  let steps = 0;
  for (let finished = false; !finished; steps++) {
    const [dying, client] = [
      await wireClient(box, `${node.url}/t/${steps}`),
      await wireClient(box, `${survivor.url}/t/${steps}`),
    ];
    await client.push([['refs/heads/main', '', lost]], pack);
    await client.push([['refs/heads/main', lost, first]]);
    let writes = 0;
    for (const method of ['meta.transact', 'chunks.put', 'chunks.delete'])
      node.intercept[method] = (proceed) =>
        writes++ < steps ? proceed() : Promise.reject(new Error('dead'));
    const gc = { purge: ['refs/*'] };
    finished = await dying.ask({ gc }).then(Boolean, (error) => void expect(error.message).toContain('dead'));

    await expectSound(client);
    expect((await client.refs())['refs/heads/main']).toBe(first);
    await client.ask({ gc });
    expect(await isStored(client, lost)).toBe(false);
    expect((await client.ask({ gc })).gc.blobs).toBe(0);
  }
  expect(steps).toBeGreaterThan(12);
}, 240_000);

// Reads in a region that is not the home.
import { expect, test } from 'vitest';
import { noise } from '../../support/noise.ts';
import { hex, text } from '../../support/wire-client.ts';
import { lfsClient, lfsObject, MIB } from '../lfs/fixtures.ts';
import { eventually, holdBack, sharedRegions } from './fixtures.ts';

const shared = sharedRegions();
const calls = (node, kind = '') => node.metric('git_dht_peer_calls_total', `kind="${kind}`);
const isChunk = (key: string) => key.endsWith('.chunk');

test('the first read makes a replica, which then gets each push unasked and serves its subscribers', async () => {
  const { regions, eu, ap } = shared;
  const { name, first, push, clone } = await regions.publish(
    eu,
    undefined,
    undefined,
    '--object-format=sha256',
  );
  const { placement } = await ap.ask(name, { placement: {} });
  await fetch(`${ap.at(name)}/info/refs?service=git-upload-pack`, {
    headers: { 'git-protocol': 'version=2' },
  });
  expect([placement.home, await ap.manifest(name)]).toEqual(['eu', undefined]);
  expect(await clone(ap)).toBe(first);

  const answers = (await ap.client(name)).calls.open({ subscribe: {} })[Symbol.asyncIterator]();
  const second = await push(eu);
  await eventually(async () => (await ap.manifest(name))?.version).toBe(2);
  const tips = [];
  while (!tips.includes(second))
    for (const ref of (await answers.next()).value.reply.refs.refs)
      if (text(ref.name) !== 'HEAD') tips.push(hex(ref.id));
  const { regions: copies } = (await ap.ask(name, { health: {} })).health.placement;
  expect(copies.map(({ region, role, cursor, lag }) => [region, role, cursor?.version, lag])).toEqual([
    ['ap', 'replica', 2, 0],
    ['eu', 'home', 2, null],
    ['us', 'none', undefined, null],
  ]);
});

test('a read is current although the replica has not stored the push, and asks the home once', async () => {
  const { box, regions, eu, ap } = shared;
  const { name, push, tip, replicate } = await regions.publish(eu, { large: noise('large', 2 * MIB) });
  await replicate(ap);
  await box.git('.', 'clone', '-q', ap.at(name), 'reader');
  const held = holdBack(ap, 'meta.transact', ({ put }) => put?.[0]?.key.startsWith('manifests/'));
  for (const version of [2, 0]) {
    const id = await push(eu);
    const before = await calls(ap);
    await box.git('reader', '-c', `protocol.version=${version}`, 'fetch', '-q');
    expect([await box.git('reader', 'rev-parse', 'origin/main'), (await calls(ap)) - before]).toEqual([
      id,
      1,
    ]);
    expect((await (await fetch(`${ap.at(name)}/api/v1/commit`)).json()).id).toBe(id);
  }
  expect((await ap.manifest(name)).version).toBe(1);
  held.release();
  expect(await tip(ap)).toBe(await tip(eu));
});

test('a clone does not wait for the first copy, which goes on with the files that it has after a failure', async () => {
  const { regions, eu, ap } = shared;
  const { name, first, tip, clone } = await regions.publish(eu, { large: noise('resumed', 6 * MIB) });
  const stored: string[] = [];
  ap.intercept['chunks.put'] = (proceed, key) => {
    if (isChunk(key) && stored.length === 3) throw new Error('the disk has failed');
    if (isChunk(key)) stored.push(key.split('/')[1]);
    return proceed();
  };
  expect(await tip(ap)).toBe(first);
  await eventually(() => ap.logged.some(({ msg }) => msg.startsWith('a replica could not be copied'))).toBe(
    true,
  );
  expect((await ap.ask(name, { placement: {} })).placement.regions[0]).toMatchObject({ role: 'copying' });
  await eventually(async () => (await ap.files(await ap.idOf(name))).filter(isChunk)).toHaveLength(3);
  ap.calls.length = 0;
  delete ap.intercept['chunks.put'];
  expect(await clone(ap)).toBe(first);
  await eventually(async () => (await ap.manifest(name)).homeRevision).toBeGreaterThan(0);
  const again = ap.calls
    .filter((call) => call.name === 'chunks.put')
    .map(({ args }) => args[0].split('/')[1]);
  expect(again.filter((file) => stored.includes(file))).toEqual([]);
});

test('a damaged file is refused from the home, and in a replica it is downloaded again', async () => {
  const { box, regions, eu, us } = shared;
  const { name, first, clone, replicate } = await regions.publish(eu, { large: noise('damaged', MIB) });
  eu.intercept['chunks.get'] = async (proceed, key) =>
    isChunk(key) ? (await proceed()).fill(0, 50, 60) : proceed();
  const { stderr } = await box.tryGit('.', ['clone', us.at(name), 'refused']);
  expect(stderr).toMatch(/in the region eu, the stored file .* is damaged/);
  delete eu.intercept['chunks.get'];
  await replicate(us);

  const id = await us.idOf(name);
  const key = `${id}/${(await us.files(id)).find(isChunk)}`;
  const intact = await us.folder.chunks.get(key);
  await us.folder.chunks.delete(key);
  await us.folder.chunks.put(key, Buffer.from('damaged'));
  expect(await clone(us)).toBe(first);
  expect((await us.folder.chunks.get(key)).equals(intact)).toBe(true);
});

test("the home's purge reaches a replica, with its LFS objects", async () => {
  const { box, regions, eu, ap } = shared;
  const [secret, kept] = [lfsObject('secret', MIB + 1), lfsObject('kept', 10)];
  const { name, first, push, clone } = await regions.publish(eu, { kept: kept.pointer });
  const lfs = lfsClient(ap.at(name));
  for (const object of [secret, kept])
    expect([await lfs.upload(object), await lfs.download(object)]).toEqual([true, true]);
  const leaked = await push(ap, { password: 'hunter2', large: secret.pointer });
  expect(await clone(ap)).toBe(leaked);

  await box.git(name, 'push', '-q', '-f', ap.at(name), `${first}:refs/heads/main`);
  await ap.ask(name, { gc: { purge: ['refs/heads/main'] } });
  const id = await ap.idOf(name);
  const contents = async () =>
    Buffer.concat(
      await Promise.all(
        (await ap.files(id))
          .filter(isChunk)
          .map((file) => ap.folder.chunks.get(`${id}/${file}`).catch(() => Buffer.from('hunter2'))),
      ),
    );
  await eventually(async () => (await contents()).includes('hunter2')).toBe(false);
  await eventually(async () => (await ap.files(id)).filter((file) => file.includes(secret.oid))).toEqual([]);
  await expect((await ap.client(name)).fetch([leaked])).rejects.toMatchObject({ code: 'MISSING_OBJECT' });
  expect([await lfs.download(secret), await lfs.download(kept), await clone(ap)]).toEqual([404, true, first]);
});

test("the home's collection waits for a replica that is copying", async () => {
  const { regions, eu, ap } = shared;
  const { name, push, tip, clone } = await regions.publish(eu, { large: noise('slow', 2 * MIB) });
  const second = await push(eu);
  const held = holdBack(ap, 'chunks.put', isChunk);
  await tip(ap);
  await eventually(() => held.count).toBeGreaterThan(0);
  const before = await eu.files(await eu.idOf(name));
  await eu.ask(name, { repack: {} });
  const collecting = eu.ask(name, { gc: {} });
  await eventually(async () => (await eu.manifest(name)).sweepEpoch).toBeGreaterThan(0);
  expect(await eu.files(await eu.idOf(name))).toEqual(expect.arrayContaining(before));
  held.release();
  await collecting;
  expect(await clone(ap)).toBe(second);
  expect(ap.logged.filter(({ repository }) => repository === name)).toEqual([]);
  const sorted = async (node) => (await node.files(await node.idOf(name))).sort();
  await eventually(async () => String(await sorted(ap)) === String(await sorted(eu))).toBe(true);
});

test('a replica follows a rename without copying, and goes with a deletion', async () => {
  const { box, regions, us, eu, ap } = shared;
  const { name, first, push, tip, replicate } = await regions.publish(eu);
  const taken = await regions.publish(us);
  await replicate(ap);
  const id = await ap.idOf(name);
  await expect(ap.ask(name, { rename: { newName: taken.name } })).rejects.toMatchObject({
    reason: 'repository-exists',
  });
  await ap.ask(name, { rename: { newName: 'team/renamed' } });
  await eventually(() => ap.idOf('team/renamed')).toBe(id);
  expect([await tip(ap), await tip(us)]).toEqual([first, first]);
  const second = await push(us);
  expect((await (await ap.client(name)).refs())['refs/heads/main']).toBe(second);
  const listed = (await us.ask(name, { list: { prefix: 'team/' } })).list.repositories.map(
    (each) => each.name,
  );
  expect(listed.filter((each) => [name, taken.name, 'team/renamed'].includes(each))).toEqual([
    taken.name,
    'team/renamed',
  ]);

  await us.ask('team/renamed', { delete: {} });
  await eventually(() => ap.files(id)).toEqual([]);
  expect((await box.tryGit('.', ['ls-remote', ap.at('team/renamed')])).stderr).toContain(
    'there is no repository',
  );
  const again = await regions.publish(ap, undefined, 'team/renamed');
  expect([await again.clone(us), await again.clone(ap)]).toEqual([again.first, again.first]);
});

test('a far region takes its files from a nearer replica, and from the home what that lacks', async () => {
  const { regions, eu, ap } = shared;
  const [copied, unread] = [lfsObject('copied', 10), lfsObject('unread', 10)];
  const { name, first, clone, replicate } = await regions.publish(eu, { large: noise('near', 2 * MIB) });
  for (const object of [copied, unread]) await lfsClient(eu.at(name)).upload(object);
  await lfsClient(ap.at(name)).download(copied);
  await replicate(ap);
  const far = await regions.join('far', { slow: ['eu'] });
  const from = (region: string, kind: string) =>
    far.metric('git_dht_peer_calls_total', `"${region}"`, `"${kind}"`);
  // The first round trips of a link include the time that the nodes take to start.
  await eventually(async () => {
    const [near, home] = (await far.ask(name, { placement: {} })).placement.regions;
    return near.latencyMs < home.latencyMs / 2;
  }).toBe(true);
  expect(await clone(far)).toBe(first);
  for (const object of [copied, unread]) expect(await lfsClient(far.at(name)).download(object)).toBe(true);
  expect([await from('eu', 'file'), await from('eu', 'lfsObject'), await from('ap', 'lfsObject')]).toEqual([
    0, 1, 2,
  ]);
  await far.stop();
});

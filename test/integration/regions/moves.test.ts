// `repo place` and `repo move`, while all regions answer.
import { expect, test } from 'vitest';
import { decodeManifest } from '../../../server/repository/manifest.ts';
import { plainHost } from '../../support/upstream.ts';
import { hex, text } from '../../support/wire-client.ts';
import { lfsClient, lfsObject, MIB } from '../lfs/fixtures.ts';
import { hooksOf, startReceiver } from '../webhooks/fixtures.ts';
import { eventually, holdBack, sharedRegions } from './fixtures.ts';

const shared = sharedRegions();
const rolesOf = ({ regions }) => Object.fromEntries(regions.map(({ region, role }) => [region, role]));
const writesManifest =
  (matches) =>
  ({ put }) =>
    put?.[0]?.key.startsWith('manifests/') && matches(decodeManifest(put[0].value, ''));

test('a pinned region has the repository and each LFS object without being read', async () => {
  const { regions, us, eu, ap } = shared;
  const [old, later] = [lfsObject('old', MIB), lfsObject('later', 10)];
  const { name, push } = await regions.publish(eu);
  const lfs = lfsClient(eu.at(name));
  await lfs.upload(old);
  await expect(us.ask(name, { place: { regions: ['ap', 'mars'] } })).rejects.toThrow(
    'there is no region "mars"; choose one of ap, eu, us',
  );
  const { placement } = await us.ask(name, { place: { regions: ['ap'] } });
  expect([rolesOf(placement), placement.regions[0].pinned]).toEqual([
    { ap: 'replica', eu: 'home', us: 'none' },
    true,
  ]);
  const has = async ({ oid }) => (await ap.files(await ap.idOf(name))).some((file) => file.includes(oid));
  expect(await has(old)).toBe(true);
  await lfs.upload(later);
  await push(eu, { later: later.pointer });
  await eventually(() => has(later)).toBe(true);
  expect((await ap.ask(name, { place: {} })).placement.regions.some(({ pinned }) => pinned)).toBe(false);
});

test('a move takes everything along: history, rules, LFS objects and locks, undelivered webhooks and subscribers', async () => {
  const { box, regions, us, eu, ap } = shared;
  const { name, first, push, clone } = await regions.publish(eu);
  const object = lfsObject('moved', MIB + 7);
  await lfsClient(eu.at(name)).upload(object);
  await lfsClient(eu.at(name)).call('/locks', { path: 'design.psd' });
  await eu.ask(name, { protect: { add: ['refs/heads/main'] } });
  const receiver = await startReceiver(box);
  await hooksOf(await eu.client(name)).add(receiver.url);
  receiver.answer = () => 500;
  const undelivered = await push(eu);
  const subscribers = await Promise.all(
    [us, eu, ap].map(async (node) => (await node.client(name)).calls.open({ subscribe: {} })),
  );
  const { epoch } = await eu.manifest(name);

  const { moved } = await us.ask(name, { move: { region: 'ap' } });
  expect(moved).toMatchObject({ oldHome: 'eu', home: 'ap', cursor: { epoch, version: 2 }, forced: false });
  expect(rolesOf((await eu.ask(name, { placement: {} })).placement)).toMatchObject({
    ap: 'home',
    eu: 'replica',
  });
  expect((await ap.files(await ap.idOf(name))).filter((file) => file.includes(object.oid))).toHaveLength(2);
  expect((await lfsClient(us.at(name)).call('/locks')).locks).toMatchObject([{ path: 'design.psd' }]);
  expect((await box.tryGit(name, ['push', '-f', eu.at(name), `${first}:refs/heads/main`])).stderr).toContain(
    'protected',
  );
  receiver.answer = () => 204;
  const last = await push(eu);
  expect((await receiver.events(2)).map(({ after }) => after)).toEqual([undelivered, last]);
  for (const subscriber of subscribers)
    for await (const { reply } of subscriber)
      if (reply.refs.refs.some((ref) => text(ref.name) === 'refs/heads/main' && hex(ref.id) === last)) break;
  expect(
    (await eu.contents()).filter((key) =>
      /^(sealed\/webhooks|webhook-cursors|lfs-locks|handovers)/.test(key),
    ),
  ).toEqual([]);

  expect((await ap.ask(name, { move: { region: 'ap' } })).moved).toMatchObject({ oldHome: 'ap', home: 'ap' });
  await ap.ask(name, { move: { region: 'eu' } });
  expect([await clone(us), (await eu.ask(name, { history: {} })).history.entries.length]).toEqual([last, 3]);
  expect(await hooksOf(await us.client(name)).list()).toHaveLength(1);
});

test('a region that becomes the home before it has followed a purge deletes what was purged', async () => {
  const { box, regions, eu, ap } = shared;
  const secret = lfsObject('secret', 10);
  const { name, first, push, replicate } = await regions.publish(eu);
  const lfs = lfsClient(ap.at(name));
  await lfs.upload(secret);
  await push(eu, { password: 'hunter2', large: secret.pointer });
  await replicate(ap);
  expect(await lfs.download(secret)).toBe(true);
  const id = await ap.idOf(name);
  // The replica's sweep fails, and would be tried again only after the move.
  let isRefusing = true;
  ap.intercept['meta.transact'] = (proceed, { put, delete: keys }) =>
    isRefusing && (put?.[0]?.key.endsWith(`sweep/${id}`) || keys?.[0]?.includes(secret.oid))
      ? Promise.reject(new Error('the disk has failed'))
      : proceed();

  await box.git(name, 'push', '-q', '-f', eu.at(name), `${first}:refs/heads/main`);
  await eu.ask(name, { gc: { purge: ['refs/heads/main'] } });
  await eventually(() => ap.logged.findLast(({ repository }) => repository === name)?.msg).toContain(
    'housekeeping failed',
  );
  isRefusing = false;
  await eu.ask(name, { move: { region: 'ap' } });
  expect(await lfs.download(secret)).toBe(404);
  await eventually(async () => (await ap.manifest(name)).needsSweep).toBe(false);
  expect((await ap.files(id)).sort()).toEqual((await eu.files(await eu.idOf(name))).sort());
  delete ap.intercept['meta.transact'];
});

test('a purge that a move overtakes says so', async () => {
  const { regions, eu } = shared;
  const { name } = await regions.publish(eu);
  const erasing = holdBack(eu, 'chunks.eraseDeleted', () => true);
  const purging = eu.ask(name, { gc: { purge: ['refs/heads/main'] } });
  await eventually(() => erasing.count).toBeGreaterThan(0);
  await eu.ask(name, { move: { region: 'ap' } });
  erasing.release();
  await expect(purging).rejects.toMatchObject({ reason: 'repository-changed' });
});

test('a mirror goes on polling from its new home', async () => {
  const { box, eu } = shared;
  const host = await plainHost(box);
  await eu.ask('mirrors/moved', { mirror: { upstream: host.url, intervalSeconds: 1 } });
  await eu.ask('mirrors/moved', { move: { region: 'ap' } });
  const second = await host.push({ second: '' });
  const client = await eu.client('mirrors/moved');
  await eventually(async () => (await client.refs())['refs/heads/main']).toBe(second);
  expect((await eu.contents()).filter((key) => key.startsWith('mirrors/'))).toEqual([]);
});

test('during a move reads go on, new changes wait for the new home, and running ones are refused', async () => {
  const { regions, us, eu, ap } = shared;
  const { name, first, push, tip } = await regions.publish(eu);
  const lfs = lfsClient(eu.at(name));
  const slowLock = holdBack(eu, 'meta.transact', ({ put }) => put?.[0]?.key.startsWith('lfs-locks/'));
  const locking = lfs.call('/locks', { path: 'late' });
  const slowPush = holdBack(eu, 'chunks.put', (key) => key.startsWith('lfs/'));
  const uploading = lfs.upload(lfsObject('late', 10));
  await eventually(() => slowLock.count + slowPush.count).toBe(2);
  const frozen = holdBack(
    ap,
    'meta.transact',
    writesManifest(({ movingTo }) => movingTo === 'ap'),
  );
  const moving = eu.ask(name, { move: { region: 'ap' } });
  await eventually(() => frozen.count).toBe(1);

  for (const held of [slowLock, slowPush]) held.release();
  await expect(uploading).rejects.toThrow('is moving to the region ap');
  expect(await locking).toMatchObject({ status: 409, message: expect.stringContaining('is moving') });
  expect([await tip(eu), await tip(us)]).toEqual([first, first]);
  const pushing = push(us);
  frozen.release();
  await moving;
  expect(await pushing).toBe(await tip(ap));
});

test('a push that a move overtakes is refused, and a move that fails leaves the home as it was', async () => {
  const { box, regions, eu, ap } = shared;
  const { name, first, push, tip } = await regions.publish(eu);
  ap.intercept['meta.transact'] = (proceed, transaction) =>
    transaction.delete?.[0]?.startsWith('handovers/')
      ? Promise.reject(new Error('the disk has failed'))
      : proceed();
  await expect(eu.ask(name, { move: { region: 'ap' } })).rejects.toThrow('the disk has failed');
  delete ap.intercept['meta.transact'];
  expect(await eu.manifest(name)).toMatchObject({ home: '', movingTo: '' });

  await box.git(name, 'config', 'http.postBuffer', '100m');
  const held = holdBack(eu, 'chunks.put', (key) => key.endsWith('.chunk'));
  const pushing = push(eu, { large: lfsObject('overtaken', MIB).data }).catch((error) => error.message);
  await eventually(() => held.count).toBeGreaterThan(0);
  await eu.ask(name, { move: { region: 'ap' } });
  held.release();
  expect(await pushing).toContain('has moved to the region ap; nothing was changed, try again');
  expect([await tip(eu), await tip(ap)]).toEqual([first, first]);
  await expect(eu.ask(name, { move: { region: 'eu', force: true } })).rejects.toMatchObject({
    reason: 'home-not-lost',
  });
});

test('a replica that has not heard of a move still finds an LFS object of the new home', async () => {
  const { regions, us, eu, ap } = shared;
  const { name, replicate } = await regions.publish(eu);
  await replicate(us);
  const object = lfsObject('at the new home', 10);
  const deaf = holdBack(us, 'meta.get', (key) => key.startsWith('replicas/') && key.includes(name.slice(5)));
  await eu.ask(name, { move: { region: 'ap' } });
  await lfsClient(ap.at(name)).upload(object);
  expect((await us.manifest(name)).home).toBe('eu');
  expect((await lfsClient(us.at(name)).get(object)).status).toBe(200);
  deaf.release();
});

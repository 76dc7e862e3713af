// Regions that stop, return, or lose their stores. test/regions has the faults that need a network.
import { expect, test } from 'vitest';
import { copyInstallation } from '../../../server/service/copy.ts';
import { createToken } from '../../../server/service/access/tokens.ts';
import { decodeManifest } from '../../../server/repository/manifest.ts';
import { sandbox } from '../../support/sandbox.ts';
import { dataFolder, watchedNode } from '../../support/watched-node.ts';
import { lfsClient, lfsObject } from '../lfs/fixtures.ts';
import { eventually, holdBack, Regions } from './fixtures.ts';

async function started(settings = {}) {
  const box = sandbox();
  const regions = new Regions(box);
  const [us, eu, ap] = [
    await regions.join('us'),
    await regions.join('eu'),
    await regions.join('ap', { settings }),
  ];
  return { box, regions, us, eu, ap, ...(await regions.publish(eu)) };
}

test('without its home a replica says why it fails, unless stale reads are allowed, which it marks', async () => {
  const { box, regions, us, eu, ap, name, first, push, replicate } = await started({ staleMs: 3_600_000 });
  const object = lfsObject('stale', 10);
  await lfsClient(ap.at(name)).upload(object);
  await lfsClient(ap.at(name)).download(object);
  await Promise.all([replicate(us), replicate(ap)]);
  const [strict, lenient] = await Promise.all(
    [us, ap].map(async (node) => (await node.client(name)).calls.open({ subscribe: {} })),
  );
  const until = async (call, kinds: string[]) => {
    for await (const { reply } of call)
      if (String(reply.refs.problems.map(({ kind }) => kind)) === String(kinds)) return;
  };
  await Promise.all([until(strict, []), until(lenient, [])]);
  await eu.stop();

  await expect(until(strict, ['stale'])).rejects.toMatchObject({ reason: 'home-unreachable' });
  await expect((await us.client(name)).fetch([first])).rejects.toMatchObject({ reason: 'home-unreachable' });
  expect((await box.tryGit('.', ['ls-remote', us.at(name)])).stderr).toContain(
    `the home of ${name}, the region eu, cannot be reached`,
  );
  const { placement } = (await us.ask(name, { health: {} })).health;
  expect(placement.regions[1]).toMatchObject({
    region: 'eu',
    role: 'home',
    problem: expect.stringMatching(/./),
  });

  await until(lenient, ['stale']);
  expect((await box.tryGit('.', ['clone', '-q', ap.at(name), 'stale'])).stderr).toContain(
    'this answer may be stale',
  );
  expect(await box.git('stale', 'rev-parse', 'HEAD')).toBe(first);
  expect(Number((await fetch(`${ap.at(name)}/api/v1/refs`)).headers.get('age'))).toBeGreaterThan(0);
  expect(await lfsClient(ap.at(name)).download(object)).toBe(true);
  await expect(push(ap)).rejects.toThrow('cannot be reached');
  await regions.join('eu');
  await until(lenient, []);
});

test('without the root only creating and moving wait, and a home that starts alone waits for word of it', async () => {
  const { box, regions, us, eu, ap, name, push, clone } = await started();
  await us.stop();
  expect(await push(ap)).toBe(await clone(ap));
  expect((await ap.ask(name, { gc: { purge: ['refs/heads/gone'] } })).gc.warning).toMatch(
    /cannot be reached.*: us$/,
  );
  await expect(regions.publish(ap)).rejects.toThrow('the root region us, which records the home');
  await expect(ap.ask(name, { move: { region: 'ap' } })).rejects.toMatchObject({
    reason: 'root-unreachable',
  });
  await eu.stop();
  const restarted = await regions.join('eu');
  expect(await push(restarted)).toBe(await clone(ap));

  await Promise.all([restarted.stop(), ap.stop()]);
  const [alone, vouched] = await Promise.all([
    regions.start('eu'),
    regions.start('eu', { settings: { servesIsolated: true } }),
  ]);
  expect((await box.tryGit('.', ['ls-remote', alone.at(name)])).stderr).toContain('--serve-isolated');
  expect(await push(vouched)).toBe(await clone(vouched));
});

test('a forced move promotes the newest replica, and the old home keeps its later pushes under another name', async () => {
  const { box, regions, us, eu, ap, name, push, tip, clone, replicate } = await started();
  const second = await push(eu);
  await replicate(ap);
  const { epoch } = await ap.manifest(name);
  await ap.stop();
  const lost = await push(eu);
  await eu.stop();
  await expect(us.ask(name, { move: { region: 'us', force: true } })).rejects.toMatchObject({
    reason: 'replica-not-found',
  });

  const returned = await regions.join('ap');
  const { moved } = await returned.ask(name, { move: { region: 'us', force: true } });
  expect(moved).toMatchObject({ oldHome: 'eu', home: 'us', forced: true, cursor: { version: 2 } });
  expect(moved.cursor.epoch).not.toBe(epoch);
  expect([await clone(us), await clone(returned)]).toEqual([second, second]);

  const fenced = await regions.start('eu');
  expect(await tip(fenced)).toBe(second);
  expect(await box.git('.', 'ls-remote', us.at(`${name}.fenced-eu-1`), 'main')).toContain(lost);
  expect(await push(fenced)).toBe(await tip(us));
});

test('a request whose replica a forced move replaces is told to try again, and not that there is no repository', async () => {
  const { us, eu, ap, name, replicate, tip, first } = await started();
  await us.ask(name, { move: { region: 'ap' } });
  const erasing = holdBack(ap, 'chunks.eraseDeleted', () => true);
  const collecting = ap.ask(name, { gc: { purge: ['refs/heads/main'] } }).catch((error) => error);
  await eventually(() => erasing.count).toBeGreaterThan(0);
  await us.ask(name, { move: { region: 'eu' } });
  await replicate(us);
  await eu.stop();
  await us.ask(name, { move: { region: 'us', force: true } });
  expect(await tip(ap)).toBe(first);
  erasing.release();
  expect(await collecting).toMatchObject({
    reason: 'repository-changed',
    message: expect.stringContaining('was deleted or replaced during this request'),
  });
});

test('a home that stops after it has handed over finishes the move when it returns', async () => {
  const { regions, us, eu, ap, name, push, tip } = await started();
  let isHandedOver = false;
  eu.intercept['meta.transact'] = async (proceed, { put }) => {
    const result = await proceed();
    isHandedOver ||= put?.[0]?.key.startsWith('manifests/') && decodeManifest(put[0].value, '').home === 'ap';
    return isHandedOver && put?.[0]?.key.startsWith('manifests/') ? new Promise(() => {}) : result;
  };
  const promoting = holdBack(
    ap,
    'meta.transact',
    ({ put }) => isHandedOver && put?.[0]?.key.startsWith('manifests/'),
  );
  eu.ask(name, { move: { region: 'ap' } }).catch(() => {});
  await eventually(() => isHandedOver).toBe(true);
  await eu.stop();
  // The node's lease would run out by itself.
  await eu.folder.meta.transact({ expect: [], delete: [`locks/move/${await eu.idOf(name)}`] });
  promoting.release();
  const returned = await regions.join('eu');
  await eventually(async () =>
    (await returned.contents()).filter((key) => key.startsWith('handovers/')),
  ).toEqual([]);
  expect(await ap.manifest(name)).toMatchObject({ home: '' });
  await returned.stop();
  expect(await push(us)).toBe(await tip(ap));
});

test('an idle replica goes, unless it is pinned or may be the last copy; lost stores are no deletion; a backup restores a home', async () => {
  const { box, regions, us, eu, ap, name, first, push, tip, clone, replicate } = await started({
    idleMs: 1000,
  });
  const [idle, pinned] = [await regions.publish(us), await regions.publish(us)];
  await eu.ask(name, { place: { regions: ['ap'] } });
  await idle.replicate(eu);
  const backup = await dataFolder(box, 'backup');
  expect(await copyInstallation(eu.folder, backup, () => {})).toMatchObject({ repositories: 1 });
  const later = await push(eu);
  await eventually(async () => (await ap.manifest(name)).version).toBe(2);
  await replicate(ap);
  await eu.ask(name, { place: {} });
  await eventually(async () => (await ap.manifest(name))?.pinned).toEqual([]);
  await eu.stop();
  const wiped = await regions.join('eu', { data: 'wiped', settings: { replacesStores: true } });
  for (const node of [ap, wiped])
    expect((await box.tryGit('.', ['ls-remote', node.at(name)])).stderr).toContain('has new stores');

  await us.ask(pinned.name, { place: { regions: ['ap'] } });
  await idle.tip(ap);
  const id = await ap.idOf(idle.name);
  await eventually(async () => [await ap.manifest(idle.name), await ap.files(id)]).toEqual([undefined, []]);
  expect([(await ap.manifest(name)).version, (await ap.manifest(pinned.name)).version]).toEqual([2, 1]);
  expect(await idle.clone(ap)).toBe(idle.first);

  await wiped.stop();
  await regions.join('eu', { data: 'backup', settings: { replacesStores: true } });
  expect([await tip(us), await clone(ap)]).toEqual([first, first]);
  expect(await box.git('.', 'ls-remote', ap.at(`${name}.fenced-ap-1`), 'main')).toContain(later);
});

test('stores that were in use before they joined keep their repositories, and are told of a taken name or lost tokens', async () => {
  const box = sandbox();
  const regions = new Regions(box);
  const before = await watchedNode(box, { data: 'eu' });
  const plain = { at: (name: string) => `${before.url}/${name}.git` };
  const [own, clashing] = [
    await regions.publish(plain),
    await regions.publish(plain, undefined, 'team/same'),
  ];
  await createToken(before.folder.meta, { name: 'Old', grants: ['admin:*'], expires: 0 });
  await before.close();
  const us = await regions.join('us');
  await box.git(own.name, 'push', '-q', us.at('team/same'), 'main:other');

  await expect(regions.start('eu')).rejects.toThrow('add --replace-access');
  regions.token = await createToken(us.folder.meta, { name: 'New', grants: ['admin:*'], expires: 0 });
  const eu = await regions.join('eu', { settings: { replacesAccess: true } });
  expect(await own.clone(us)).toBe(own.first);
  await expect(clashing.tip(eu)).rejects.toThrow('the name team/same belongs to the region us');
  await eu.ask('team/same', { rename: { newName: 'team/other' } });
  expect(await box.git('.', 'ls-remote', us.at('team/other'), 'main')).toContain(clashing.first);
  expect(await box.git('.', 'ls-remote', eu.at('team/same'))).toContain('refs/heads/other');

  await expect(regions.start('ap', { data: 'eu' })).rejects.toThrow(
    'these stores belong to the region eu, not to ap',
  );
  const outside = await watchedNode(box, { data: 'eu' });
  const url = `${outside.url.replace('//', `//x:${regions.token}@`)}/team/same.git`;
  expect((await box.tryGit('.', ['ls-remote', url])).stderr).toContain('lacks --peer-cert');
});

test("a second installation with a region's certificate serves nothing, and one that replaces the region ends the first", async () => {
  const box = sandbox();
  const regions = new Regions(box);
  regions.token = await createToken((await dataFolder(box, 'us')).meta, {
    name: 'Admin',
    grants: ['admin:*'],
    expires: 0,
  });
  const [us, eu] = [await regions.join('us'), await regions.join('eu')];
  const { name, push, tip } = await regions.publish(eu);
  const failureAt = async (node) => (await box.tryGit(name, ['push', node.at(name), 'main'])).stderr;
  const twin = await regions.start('eu', { data: 'twin' });
  await eventually(() => failureAt(twin)).toContain('--replace-stores');
  await twin.stop();
  const twinRoot = await regions.start('us', { data: 'twin-root' });
  await eventually(() =>
    twinRoot.logged.some(({ problem }) => /knows the region us by other stores/.test(problem)),
  ).toBe(true);
  expect(await push(eu)).toBe(await tip(us));

  await twinRoot.stop();
  await regions.start('eu', { data: 'twin', settings: { replacesStores: true } });
  await eventually(() => failureAt(eu)).toContain('knows the region eu by other stores');
});

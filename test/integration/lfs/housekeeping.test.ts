import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { parsePointer } from '../../../server/lfs/pointers.ts';
import { copyInstallation } from '../../../server/service/copy.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { cachedHost } from '../cache/fixtures.ts';
import { expectSound, FORGETFUL, hold } from '../housekeeping/fixtures.ts';
import { published } from '../node/fixtures.ts';
import { lfsClient, lfsObject, MIB, storedParts } from './fixtures.ts';

/** Uploads the objects, and pushes a commit with their pointers to `branch`. */
async function pushObjects({ box, node }, branch: string, ...objects) {
  for (const object of objects) await lfsClient(node.repo).upload(object);
  await box.git('a', 'checkout', '-q', '-B', branch, 'main');
  await box.commit('a', Object.fromEntries(objects.map(({ oid, pointer }) => [oid.slice(0, 6), pointer])));
  await box.git('a', 'push', '-q', node.repo, branch);
}

test('gc keeps what a ref or its history points to and what awaits its push, and a purge deletes at once', async () => {
  const setup = await published({ policy: { graceMs: 0 } });
  const { box, node, client } = setup;
  const lfs = lfsClient(node.repo);
  // Pointers are so alike that a repack stores most as deltas.
  const kept = Array.from({ length: 12 }, (_, at) => lfsObject(`kept${at}`, 10));
  const [secret, awaited] = [lfsObject('secret', MIB + 1), lfsObject('awaited', 10)];
  await pushObjects(
    setup,
    'main',
    ...kept.map((each) => ({
      ...each,
      pointer: each.pointer.replace('\n', `\next-0-x sha256:${'1'.repeat(64)}\n`),
    })),
  );
  await pushObjects(setup, 'topic', secret);
  await box.git('a', 'push', '-q', node.repo, ':topic');
  await lfs.upload(awaited);
  await client.ask({ repack: {} });
  await client.ask({ gc: {} });
  expect(await lfs.download(secret)).toBe(true);

  const { gc } = await client.ask({ gc: { purge: ['refs/heads/topic'] } });
  expect(gc.bytes).toBeGreaterThan(MIB);
  expect([await lfs.download(secret), await lfs.download(awaited)]).toEqual([404, true]);
  expect((await storedParts(node)).join()).not.toContain(secret.oid);

  const later = await watchedNode(box, { policy: { graceMs: 0, lfsGraceMs: 0 } });
  await (await wireClient(box, later.repo)).ask({ gc: {} });
  expect(await lfs.download(awaited)).toBe(404);
  for (const object of kept) expect(await lfs.download(object)).toBe(true);
  expect(await storedParts(node)).toHaveLength(kept.length);
  await expectSound(client);
});

test('an object that is offered again while gc runs stays', async () => {
  const setup = await published({ policy: { ...FORGETFUL, lfsGraceMs: 0 } });
  const { node, client } = setup;
  const [lfs, object] = [lfsClient(node.repo), lfsObject('a', 10)];
  await lfs.upload(object);
  const deletion = hold(node, 'meta.transact', (transaction) => transaction.delete?.[0]?.startsWith('lfs/'));
  const gc = client.ask({ gc: {} });
  await deletion.reached;
  expect(await lfs.upload(object)).toBe(false);
  deletion.release();
  await gc;
  expect(await lfs.download(object)).toBe(true);
});

test('a sweep waits for an upload, and one that it cannot see fails instead of losing parts', async () => {
  const { box, node, client } = await published({ policy: { graceMs: 0 } });
  const lfs = lfsClient(node.repo);
  const isLastPart = (key: string) => /^lfs\/.*\.1$/.test(key);
  const [seen, unseen] = [lfsObject('seen', MIB + 1), lfsObject('unseen', MIB + 1)];
  let lastPart = hold(node, 'chunks.put', isLastPart);
  const uploading = lfs.upload(seen);
  await expect.poll(() => storedParts(node)).toHaveLength(1);
  const marking = hold(node, 'meta.transact', ({ put }) => put?.[0]?.key.startsWith('manifests/'));
  const gc = client.ask({ gc: {} });
  await marking.reached;
  marking.release();
  lastPart.release();
  await Promise.all([uploading, gc]);
  expect(await lfs.download(seen)).toBe(true);

  // This node finds no others in the registry, as when their reports are late.
  const blind = await watchedNode(box, { policy: { graceMs: 0 } });
  blind.intercept['meta.scan'] = (proceed, prefix) => (prefix === 'nodes/' ? [] : proceed());
  lastPart = hold(node, 'chunks.put', isLastPart);
  const overtaken = lfs.upload(unseen);
  await expect.poll(() => storedParts(node)).toHaveLength(3);
  await (await wireClient(box, blind.repo)).ask({ gc: {} });
  lastPart.release();
  await expect(overtaken).rejects.toThrow('garbage collection ran during this upload');
  expect([await lfs.download(unseen), await lfs.upload(unseen), await lfs.download(unseen)]).toEqual([
    404,
    true,
    true,
  ]);
});

test('a damaged part is never sent, a scrub names its object, and an upload repairs it', async () => {
  const { box, node, client } = await published();
  const [lfs, object] = [lfsClient(node.repo), lfsObject('a', 5 * MIB)];
  await lfs.upload(object);
  const file = box.path('node-data/chunks/blobs', (await storedParts(node))[4]);
  writeFileSync(file, readFileSync(file).fill(0, 100, 110));
  const { scrub } = await client.ask({ scrub: {} });
  expect(scrub.problems).toEqual([expect.stringContaining(`the LFS object ${object.oid} cannot be read`)]);
  await expect(lfs.download(object)).rejects.toThrow('terminated');
  expect((await lfs.get(object, { range: 'bytes=-1' })).status).toBe(500);
  expect([await lfs.upload(object), await lfs.download(object)]).toEqual([true, true]);
  await expectSound(client);
});

test('a backup has the objects and locks, names a damaged object, and leaves out the cache', async () => {
  const { box, node, url } = await cachedHost();
  await box.git('.', 'clone', '-q', url, 'a');
  const [whole, damaged] = [lfsObject('whole', MIB + 1), lfsObject('damaged', 10)];
  await pushObjects({ box, node }, 'main', whole, damaged);
  await lfsClient(node.repo).call('/locks', { path: 'file' });
  await node.folder.chunks.delete((await storedParts(node)).find((key) => key.includes(damaged.oid)));

  const second = sandbox();
  const backup = await openDataFolder(second.path('node-data'));
  const copied = await copyInstallation(node.folder, backup, () => {});
  await Promise.all([backup.meta.close(), backup.chunks.close()]);
  expect(copied).toMatchObject({
    repositories: 1,
    damaged: [expect.stringContaining(`${damaged.oid} of team/project`)],
  });
  const restored = await watchedNode(second);
  const lfs = lfsClient(restored.repo);
  expect([await lfs.download(whole), await lfs.download(damaged)]).toEqual([true, 404]);
  expect((await lfs.call('/locks')).locks).toHaveLength(1);
  expect((await restored.contents()).join()).not.toMatch(/@http|80000000/);
});

test('objects wait for the first push, and go with their repository', async () => {
  const box = sandbox();
  const node = await watchedNode(box, { policy: { roundMs: 256 * 20, graceMs: 0 } });
  const [lfs, object] = [lfsClient(node.repo), lfsObject('a', 10)];
  await lfs.upload(object);
  const cleanups = () =>
    node.calls.filter(({ name, args }) => name === 'meta.scan' && args[0] === 'unborn/').length;
  const before = cleanups();
  await expect.poll(cleanups).toBeGreaterThan(before + 3);
  await box.git('.', 'init', '-q', '--object-format=sha256', 'a');
  await box.commit('a', { file: object.pointer });
  await box.git('a', 'push', '-q', node.repo, 'main');
  expect([await lfs.download(object), (await lfs.call('/locks', { path: 'file' })).status]).toEqual([
    true,
    201,
  ]);

  await (await wireClient(box, node.repo)).ask({ delete: {} });
  await expect.poll(async () => (await node.contents()).filter((key) => key.startsWith('lfs'))).toEqual([]);
});

test('every form of pointer that Git LFS reads keeps its object', () => {
  const { oid, pointer } = lfsObject('a', 12);
  const forms = [
    pointer.replaceAll('\n', '\r\n'),
    `\n${pointer.trim()}`,
    pointer.replace('git-lfs.', 'hawser.'),
    pointer.replace(/https.*/, 'http://git-media.io/v/2'),
  ];
  for (const form of forms) expect(parsePointer(form), form).toEqual({ oid, size: 12 });
  expect(parsePointer(`Pointers look like this:\n${pointer}`)).toBeUndefined();
});

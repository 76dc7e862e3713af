import { expect, test } from 'vitest';
import { createToken } from '../../../server/service/access/tokens.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from '../node/fixtures.ts';
import { lfsClient, lfsObject, MIB, storedParts } from './fixtures.ts';

test('objects of every length come back whole and in ranges, and are sent only once', async () => {
  const { node } = await published();
  const lfs = lfsClient(node.repo);
  for (const size of [0, 1, MIB - 1, MIB, MIB + 1]) {
    const object = lfsObject('length', size);
    expect([await lfs.download(object), await lfs.upload(object), await lfs.upload(object)]).toEqual([
      404,
      true,
      false,
    ]);
    expect([
      await lfs.download(object),
      (await lfs.call('/verify', { oid: object.oid, size })).status,
    ]).toEqual([true, 200]);
  }
  const large = lfsObject('large', 6 * MIB + 5);
  await lfs.upload(large);
  const { size } = large;
  const ranges = {
    '0-0': [0, 1],
    '5-': [5, size],
    '-7': [size - 7, size],
    [`${MIB - 1}-${5 * MIB}`]: [MIB - 1, 5 * MIB + 1],
    [`${MIB}-${2 * size}`]: [MIB, size],
  };
  for (const [range, [start, end]] of Object.entries(ranges)) {
    const response = await lfs.get(large, { range: `bytes=${range}` });
    expect([response.status, response.headers.get('content-range')]).toEqual([
      206,
      `bytes ${start}-${end - 1}/${size}`,
    ]);
    expect(large.data.subarray(start, end).equals(Buffer.from(await response.arrayBuffer())), range).toBe(
      true,
    );
  }
  const beyond = await lfs.get(large, { range: `bytes=${size}-` });
  expect([beyond.status, beyond.headers.get('content-range')]).toEqual([416, `bytes */${size}`]);
});

test('content that is not the object, or is over the limit, is refused and leaves nothing behind', async () => {
  const { node } = await published({ limits: { lfsObjectMib: 3, lfsBatch: 2 } });
  const lfs = lfsClient(node.repo);
  const [object, large] = [lfsObject('a', 2 * MIB + 1), lfsObject('large', 8 * MIB)];
  const attempts = [
    [object, lfsObject('b', object.size).data, 422, 'its SHA-256 is'],
    [object, object.data.subarray(1), 422, `it has ${object.size - 1} of the stated`],
    [object, large.data, 422, 'it has more than the stated'],
    [large, large.data, 413, '--max-lfs-object-mib'],
    [{ oid: large.oid, size: '' }, large.data, 413, '--max-lfs-object-mib'],
  ];
  for (const [pointer, body, status, message] of attempts) {
    const response = await lfs.put(pointer, body);
    expect([response.status, (await response.json()).message]).toEqual([
      status,
      expect.stringContaining(message),
    ]);
  }
  expect(await storedParts(node)).toEqual([]);
  expect((await lfs.call('/verify', { oid: object.oid, size: object.size })).status).toBe(404);
  expect((await lfs.batch('upload', large)).error).toMatchObject({ code: 422 });

  await lfs.upload(object);
  for (const operation of ['upload', 'download'])
    expect((await lfs.batch(operation, { ...object, size: 1 })).error.code).toBe(422);
  const batch = (fields) =>
    lfs.call('/objects/batch', {
      operation: 'download',
      objects: [{ oid: object.oid, size: object.size }],
      ...fields,
    });
  const invalid = [{ oid: '../x', size: 1 }, { oid: object.oid, size: -1 }, null];
  expect((await batch({ objects: invalid })).objects.map(({ error }) => error.code)).toEqual([422, 422, 422]);
  expect((await batch({ hash_algo: 'sha512' })).objects[0].error.code).toBe(409);
  for (const fields of [
    { operation: 'delete' },
    { objects: {} },
    { transfers: ['tus'] },
    { ref: { name: 1 } },
  ])
    expect((await batch(fields)).status).toBe(400);
  expect((await batch({ objects: Array(3).fill({ oid: large.oid, size: 1 }) })).status).toBe(413);
});

test('an object belongs to one repository, follows its rename, and needs the scope to write', async () => {
  const { box, node } = await published();
  const token = (grant: string) =>
    createToken(node.folder.meta, { name: grant, grants: [grant], expires: 0 });
  const [admin, reader, outsider] = [
    await token('admin:*'),
    await token('read:team/*'),
    await token('write:other/*'),
  ];
  const object = lfsObject('a', 100);
  await lfsClient(node.repo, admin).upload(object);
  expect(await lfsClient(node.repo, reader).download(object)).toBe(true);
  expect(
    (await lfsClient(node.repo, reader).call('/objects/batch', { operation: 'upload', objects: [] })).status,
  ).toBe(403);

  const other = `${node.url}/other/project.git`;
  await (await wireClient(box, other, outsider)).ask({ create: {} });
  expect([
    (await lfsClient(other, outsider).get(object)).status,
    await lfsClient(other, outsider).upload(object),
  ]).toEqual([404, true]);
  await (await wireClient(box, node.repo, admin)).ask({ rename: { newName: 'team/renamed' } });
  for (const url of [node.repo, `${node.url}/team/renamed.git`])
    expect(await lfsClient(url, reader).download(object)).toBe(true);
});

test("an action's URL is the one that the client used, and repeats no token for plain HTTP", async () => {
  const box = sandbox();
  const node = await watchedNode(box);
  const token = await createToken(node.folder.meta, { name: 'me', grants: ['write:*'], expires: 0 });
  const { oid } = lfsObject('a', 1);
  const action = async (url: string, headers = {}) =>
    (
      await lfsClient(url, token).call(
        '/objects/batch',
        { operation: 'upload', objects: [{ oid, size: 1 }] },
        headers,
      )
    ).objects[0].actions.upload;
  const path = `/team/project.git/info/lfs/objects/${oid}?size=1`;
  const proxy = { 'x-forwarded-host': 'git.example.com', 'x-forwarded-prefix': '/git' };
  const header = { Authorization: expect.stringMatching(/^Basic /) };
  expect(await action(node.repo, proxy)).toEqual({ href: `http://git.example.com/git${path}` });
  expect(await action(node.repo, { ...proxy, 'x-forwarded-proto': 'https' })).toEqual({
    href: `https://git.example.com/git${path}`,
    header,
  });
  const configured = await watchedNode(box, { publicUrl: 'https://example.org/' });
  expect(await action(configured.repo, proxy)).toEqual({ href: `https://example.org${path}`, header });
});

test('one of many gets a lock, lists come in pages, and only its owner or an admin removes it', async () => {
  const { node } = await published();
  const user = async (name: string, scope: string) =>
    lfsClient(node.repo, await createToken(node.folder.meta, { name, grants: [`${scope}:*`], expires: 0 }));
  const [owner, other, admin] = [
    await user('owner', 'write'),
    await user('other', 'write'),
    await user('admin', 'admin'),
  ];
  const attempts = await Promise.all(
    Array.from({ length: 5 }, () => owner.call('/locks', { path: 'art/ü 1.psd' })),
  );
  expect(attempts.map(({ status }) => status).sort()).toEqual([201, 409, 409, 409, 409]);
  const { lock } = attempts[0];
  expect(lock).toMatchObject({
    path: 'art/ü 1.psd',
    owner: { name: 'owner' },
    locked_at: expect.stringMatching(/:\d\dZ$/),
  });
  for (const path of 'abcd') await other.call('/locks', { path });
  expect((await other.call('/locks', { path: 'a\nb' })).status).toBe(400);

  const paths = [];
  for (let cursor = ''; cursor !== undefined;) {
    const page = await other.call(`/locks?limit=2&cursor=${cursor}`);
    paths.push(page.locks.map(({ path }) => path));
    cursor = page.next_cursor;
  }
  expect([paths.length, paths.flat().sort()]).toEqual([3, ['a', 'art/ü 1.psd', 'b', 'c', 'd']]);
  for (const query of [`id=${lock.id}`, `path=${encodeURIComponent(lock.path)}`])
    expect((await other.call(`/locks?${query}`)).locks).toEqual([lock]);
  expect(await owner.call('/locks/verify', {})).toMatchObject({ ours: [lock], theirs: { length: 4 } });

  const unlock = async (who, { id }, force?: boolean) =>
    (await who.call(`/locks/${id}/unlock`, { force })).status;
  expect([await unlock(other, lock), await unlock(other, lock, true), await unlock(admin, lock)]).toEqual([
    403, 403, 403,
  ]);
  expect(await unlock(admin, lock, true)).toBe(200);
  const again = (await owner.call('/locks', { path: lock.path })).lock;
  expect([await unlock(owner, lock), await unlock(owner, again)]).toEqual([404, 200]);
});

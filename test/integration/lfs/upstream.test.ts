// The host is another cluster with tokens, or a stand-in for a host that keeps its objects at another origin.
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { DEFAULT_CACHE_SETTINGS } from '../../../server/cache/upstreams.ts';
import { createToken, revokeToken, tokenId } from '../../../server/service/access/tokens.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { cachedHost, series, withLogin } from '../cache/fixtures.ts';
import { hold } from '../housekeeping/fixtures.ts';
import { published } from '../node/fixtures.ts';
import { lfsClient, lfsObject, MIB, storedParts } from './fixtures.ts';

async function behindNode(settings = {}) {
  const { box, node: host } = await published();
  const token = (name: string) => createToken(host.folder.meta, { name, grants: ['write:*'], expires: 0 });
  const [kept, revoked] = [await token('kept'), await token('revoked')];
  const cache = { ...DEFAULT_CACHE_SETTINGS, upstreams: [{ name: 'host', url: host.url }], ...settings };
  const node = await watchedNode(sandbox(), { cache });
  const downloads = () => host.audited.filter(({ operation }) => operation === 'lfsDownload').length;
  return {
    box,
    host,
    node,
    kept,
    revoked,
    downloads,
    direct: lfsClient(host.repo, kept),
    url: `${node.url}/host/team/project.git`,
  };
}

test('the cache downloads an object once, streams it meanwhile, and asks the host about every read', async () => {
  const { host, node, url, direct, kept, revoked, downloads } = await behindNode();
  const object = lfsObject('a', 9 * MIB);
  await direct.upload(object);
  const lastPart = hold(host, 'chunks.get', (key) => key.endsWith('.8'));
  const responses = await Promise.all(
    [kept, revoked, kept].map((token) => lfsClient(url, token).get(object)),
  );
  const tail = lfsClient(url, kept).get(object, { range: 'bytes=-5' });
  await lastPart.reached;
  lastPart.release();
  for (const response of responses)
    expect(object.data.equals(Buffer.from(await response.arrayBuffer()))).toBe(true);
  expect(Buffer.from(await (await tail).arrayBuffer())).toEqual(object.data.subarray(-5));
  expect([await lfsClient(url, revoked).download(object), downloads()]).toEqual([true, 1]);
  expect(await series(node, 'saved_bytes_total{upstream="host"}')).toBe(3 * object.size + 5);

  await revokeToken(host.folder.meta, tokenId(revoked));
  for (const token of [revoked, undefined])
    expect((await lfsClient(url, token).get(object)).status).toBe(401);
  expect(await lfsClient(url, kept).download(lfsObject('absent', 1))).toBe(404);
  await host.close();
  expect(await (await lfsClient(url, kept).get(object)).json()).toEqual({
    message: expect.stringContaining('cannot reach'),
  });
});

test('the cache evicts single objects, and with stale reads serves the others while the host is down', async () => {
  const { host, node, url, direct, kept, revoked } = await behindNode({
    diskBytes: 250_000,
    staleMs: 60_000,
  });
  const [a, b, c] = ['a', 'b', 'c'].map((seed) => lfsObject(seed, 100_000));
  const lfs = lfsClient(url, kept);
  for (const object of [a, b, c]) {
    await direct.upload(object);
    expect(await lfs.download(object)).toBe(true);
    // The time of an object's use is recorded in seconds.
    const second = Math.floor(Date.now() / 1000);
    if (object === a) await expect.poll(() => Math.floor(Date.now() / 1000)).toBeGreaterThan(second);
  }
  await expect.poll(() => storedParts(node)).toHaveLength(2);
  await host.close();
  expect([await lfs.download(a), await lfs.download(b), await lfs.download(c)]).toEqual([502, true, true]);
  expect((await lfsClient(url, revoked).get(b)).status).toBe(502);
});

test.for(['cache', 'mirror'])(
  'uploads and locks through a %s arrive at the host as that user',
  async (kind) => {
    const { box, host, node, url, direct, kept, revoked } = await behindNode();
    if (kind === 'mirror')
      await (
        await wireClient(box, node.repo)
      ).ask({ mirror: { upstream: withLogin(host.repo, `x:${kept}`) } });
    const through = kind === 'mirror' ? node.repo : url;
    const [lfs, object] = [lfsClient(through, revoked), lfsObject('a', 2 * MIB)];
    expect([await lfs.upload(object), await lfs.upload(object), await direct.download(object)]).toEqual([
      true,
      false,
      true,
    ]);
    expect((await lfsClient(through).put(lfsObject('b', 1), 'b')).status).toBe(401);
    const { lock } = await lfs.call('/locks', { path: 'file' });
    expect((await direct.call('/locks')).locks).toEqual([{ ...lock, owner: { name: 'revoked' } }]);
    expect(await lfsClient(through, kept).call('/locks', { path: 'file' })).toMatchObject({
      status: 409,
      lock,
    });
    expect(await lfsClient(through, kept).call(`/locks/${lock.id}/unlock`, {})).toMatchObject({
      status: 403,
      message: expect.stringContaining('locked by revoked'),
    });
    expect((await lfs.call(`/locks/${lock.id}/unlock`, {})).status).toBe(200);
  },
);

test('a mirror gets objects on demand, and all of them before it is stopped', async () => {
  const { box, host, node, direct, kept, downloads } = await behindNode();
  const [asked, old, lost] = ['asked', 'old', 'lost'].map((seed) => lfsObject(seed, 1000));
  for (const object of [old, lost, asked]) await box.commit('a', { file: object.pointer });
  for (const object of [old, asked]) await direct.upload(object);
  await box.git('a', 'push', '-q', withLogin(host.repo, `x:${kept}`), 'main');
  const [lfs, client] = [lfsClient(node.repo), await wireClient(box, node.repo)];
  await client.ask({ mirror: { upstream: withLogin(host.repo, `x:${kept}`) } });
  expect(JSON.stringify(await lfs.batch('download', asked))).not.toContain(host.url);
  expect([
    await lfs.download(asked),
    await lfs.download(asked),
    await lfs.download(lost),
    downloads(),
  ]).toEqual([true, true, 404, 1]);

  await expect(client.ask({ mirror: {} })).rejects.toThrow(
    /1 LFS object of 3 cannot be downloaded.*--without-lfs/,
  );
  expect((await client.ask({ refs: {} })).refs.upstream).toBe(host.repo);
  await direct.upload(lost);
  await client.ask({ mirror: {} });
  await host.close();
  for (const object of [asked, old, lost]) expect(await lfs.download(object)).toBe(true);
});

test('a mirror of a folder reads its objects, and can be stopped without those that are gone', async () => {
  const box = sandbox();
  const [host, node] = [await plainHost(box), await watchedNode(box)];
  const [object, gone] = [lfsObject('a', 1000), lfsObject('gone', 1)];
  await host.push({ a: object.pointer, gone: gone.pointer });
  const folder = box.path(HOSTED, 'lfs/objects', object.oid.slice(0, 2), object.oid.slice(2, 4));
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/${object.oid}`, object.data);
  await (await wireClient(box, node.repo)).ask({ mirror: { upstream: box.path(HOSTED) } });
  const stop = (...flags: string[]) =>
    box.tryGit('.', ['dht', 'repo', 'mirror', '--stop', ...flags, node.repo]);
  expect((await stop()).stderr).toContain(`lacks the LFS object ${gone.oid}`);
  expect((await stop('--without-lfs')).stdout).toContain('no longer a mirror');
  expect(await lfsClient(node.repo).download(object)).toBe(true);
});

test.for(['action', 'redirect'])(
  'another origin that a host names by %s is contacted only if listed, and gets no credentials',
  async (way) => {
    const object = lfsObject('a', 1000);
    const [seen, state] = [[], { data: object.data }];
    const storage = createServer(({ headers }, response) =>
      response.end((seen.push(headers.authorization), state.data)),
    );
    await once(storage.listen(0, '127.0.0.1'), 'listening');
    const href = `http://127.0.0.1:${storage.address().port}/signed?key=1`;
    const lfsHosts = [];
    const { box, host, node, url, origin } = await cachedHost({ node: { lfsHosts } });
    box.defer(() => storage.close().closeAllConnections());
    host.handle = (request, response) => {
      if (request.url === '/object') return response.writeHead(302, { location: href }).end();
      if (!request.url.endsWith('/objects/batch')) return false;
      const actions = { download: { href: way === 'action' ? href : `${origin}/object` } };
      return json(request).then(({ objects }) =>
        response.end(JSON.stringify({ objects: [{ ...objects[0], actions }] })),
      );
    };
    const lfs = lfsClient(url, 'secret');
    if (way === 'action') expect((await lfs.batch('download', object)).actions.download).toEqual({ href });
    else expect((await lfs.get(object)).headers.get('location')).toBe(href);
    await (await wireClient(box, node.repo)).ask({ mirror: { upstream: host.url } });
    expect((await (await lfsClient(node.repo).get(object)).json()).message).toMatch(
      /keeps its LFS objects at http:\S+\d; .*--lfs-hosts/,
    );
    expect(seen).toEqual([]);

    lfsHosts.push('http://127.0.0.1:*');
    state.data = lfsObject('other', 1000).data;
    expect([await lfs.download(object), await storedParts(node)]).toEqual([422, []]);
    state.data = object.data;
    expect([await lfs.download(object), await lfs.download(object), seen]).toEqual([
      true,
      true,
      [undefined, undefined],
    ]);
  },
);

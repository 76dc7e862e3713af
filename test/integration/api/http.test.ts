import { once } from 'node:events';
import { Validator } from '@seriousme/openapi-schema-validator';
import { expect, test } from 'vitest';
import { DEFAULT_CACHE_SETTINGS } from '../../../server/cache/upstreams.ts';
import { parseQuery, QUERIES } from '../../../server/http/api-query.ts';
import { apiRoutes } from '../../../server/http/api-routes.ts';
import { createToken } from '../../../server/service/access/tokens.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { apiClient, OPENAPI, resolved } from '../../support/api-client.ts';
import { noise } from '../../support/noise.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { readZip } from '../../support/zip.ts';
import { metric } from '../node/fixtures.ts';
import { commitText, importHistory, serving } from './fixtures.ts';

const ROUTES = Object.keys(QUERIES);
const FILES = {
  'dir/file': 'content\n',
  'page"\r\n.html': '<script></script>',
  module: ['160000', '1'.repeat(40)],
};
const SMALL = commitText({ first: '' }) + commitText(FILES);
const withFile = (route: string, more = {}) => (route === 'raw' ? { path: 'dir/file', ...more } : more);

test('the OpenAPI file is valid, and has the routes, parameters and defaults of the code', async () => {
  expect(await new Validator().validate(structuredClone(OPENAPI))).toEqual({ valid: true });
  const routes = apiRoutes({}).filter(({ method }) => method === 'GET');
  const paths = Object.keys(OPENAPI.paths);
  expect(routes.map(({ url }) => paths.find((path) => url.test(`/team/project${path}`)))).toEqual(paths);
  for (const route of ROUTES) {
    const parameters = OPENAPI.paths[`/api/v1/${route}`].get.parameters
      .map(resolved)
      .filter((each) => each.in === 'query');
    expect(parameters.map(({ name }) => name)).toEqual(Object.keys(QUERIES[route].entries));
    for (const { name, schema } of parameters) {
      const parse = (value) => parseQuery(route, `?${name}=${value}`)[name];
      expect(String(parseQuery(route, '')[name] ?? ''), `${route} ${name}`).toBe(
        String(schema.default ?? ''),
      );
      if (schema.enum) expect(QUERIES[route].entries[name].wrapped.options).toEqual(schema.enum);
      if (schema.type !== 'integer') continue;
      expect([parse(schema.minimum), parse(schema.maximum)]).toEqual([schema.minimum, schema.maximum]);
      for (const outside of [schema.minimum - 1, schema.maximum + 1])
        expect(() => parse(outside)).toThrow(name);
    }
  }
});

test('an answer for an id is immutable, one for a ref is checked again, and access is checked before either', async () => {
  const { box, node } = await serving(SMALL);
  const api = apiClient(node.repo);
  const id = await box.git('source', 'rev-parse', 'main');
  const etags = {};
  for (const route of ROUTES) {
    const { headers, body } = await api.send(route, withFile(route));
    etags[route] = { 'if-none-match': `"other", W/${headers.etag!.replace('W/', '')}` };
    expect(headers['cache-control']).toBe('no-cache');
    expect(await api.send(route, withFile(route), etags[route])).toMatchObject({
      status: 304,
      headers: { etag: headers.etag },
    });
    const head = await api.send(route, withFile(route), {}, 'HEAD');
    expect([head.headers.etag, head.headers['content-length'] ?? `${body.length}`]).toEqual([
      headers.etag,
      `${body.length}`,
    ]);
    if (route === 'refs') continue;
    const caching = async (rev: string) =>
      (await api.send(route, withFile(route, { rev }))).headers['cache-control'];
    expect([await caching(`${id}^0`), await caching(id.slice(0, 12))]).toEqual([
      'max-age=31536000, immutable',
      'no-cache',
    ]);
  }
  expect((await api.send('compare', { base: 'main~', rev: id })).headers['cache-control']).toBe('no-cache');

  await importHistory(box, 'source', commitText({ 'dir/file': 'changed' }, { ref: 'refs/heads/next' }));
  await box.git('source', 'push', '-qf', node.repo, 'next:main');
  for (const route of ROUTES) expect((await api.send(route, withFile(route), etags[route])).status).toBe(200);

  const bearer = async (grant: string) => ({
    authorization: `Bearer ${await createToken(node.folder.meta, { name: 'Holder', grants: [grant], expires: 0 })}`,
  });
  const [reader, stranger] = [await bearer('read:team/*'), await bearer('read:other')];
  await expect.poll(async () => (await api.send('refs')).status).toBe(401);
  for (const route of ROUTES.slice(1)) {
    const send = (headers) => api.send(route, withFile(route, { rev: id }), { ...etags[route], ...headers });
    expect([await send({}), await send(stranger), await send(reader)]).toMatchObject([
      { status: 401, json: { reason: 'token-required' }, headers: { 'cache-control': 'no-store' } },
      { status: 403, json: { reason: 'access-denied' } },
      { status: 304, headers: { 'cache-control': 'private, max-age=31536000, immutable' } },
    ]);
  }
  expect(node.audited).toContainEqual(
    expect.objectContaining({ operation: 'apiRaw', who: 'Holder', rev: id, path: 'dir/file' }),
  );
  expect(await (await fetch(`${node.url}/-/openapi.json`)).json()).toEqual(OPENAPI);
});

test('an archive that names tags is not immutable, and changes with them', async () => {
  const { box, node } = await serving(
    commitText({ '.gitattributes': '* export-subst', id: '$Format:%H$', tags: '$Format:%D$' }),
  );
  const api = apiClient(node.repo);
  const query = { rev: await box.git('source', 'rev-parse', 'main'), format: 'tar' };
  expect((await api.send('archive', { ...query, path: 'id' })).headers['cache-control']).toContain(
    'immutable',
  );
  const { headers } = await api.send('archive', query);
  expect(headers['cache-control']).toBe('no-cache');
  await box.git('source', 'push', '-q', node.repo, 'main:refs/tags/v1');
  expect((await api.send('archive', query, { 'if-none-match': headers.etag })).body.toString()).toContain(
    'tag: v1',
  );
});

test('a browser is given nothing to run, and other sites are refused', async () => {
  const api = apiClient((await serving(SMALL)).node.repo);
  expect((await api.send('raw', { path: 'page"\r\n.html' })).headers).toMatchObject({
    'content-type': 'application/octet-stream',
    'content-disposition': `attachment; filename="page__u000d_u000a.html"; filename*=UTF-8''page%22_u000d_u000a.html`,
    'git-dht-mode': '100644',
  });
  expect(
    (await api.send('archive', { rev: 'refs/heads/main', format: 'zip' })).headers['content-disposition'],
  ).toBe('attachment; filename="project-refs-heads-main.zip"');
  for (const route of ROUTES) {
    expect((await api.send(route, withFile(route))).headers).toMatchObject({
      'x-content-type-options': 'nosniff',
      'content-security-policy': expect.stringMatching(/^default-src 'none';.* sandbox$/),
    });
    expect((await api.send(route, withFile(route), { 'sec-fetch-site': 'cross-site' })).json.reason).toBe(
      'origin-not-allowed',
    );
  }
});

test('a bad request gets JSON with a reason, which is not cached', async () => {
  const { node } = await serving(SMALL);
  const api = apiClient(node.repo);
  const { next } = await api.get('log', { limit: 1 });
  for (const [route, parameters, status, reason] of [
    ['commit', { ref: 'main' }, 400, 'invalid-argument'],
    ['commit', { rev: ['main', 'main'] }, 400, 'invalid-argument'],
    ['commit', { rev: '' }, 400, 'invalid-argument'],
    ['commit', { rev: 'main@{1}' }, 400, 'invalid-argument'],
    ['commit', { rev: 'main^{/text}' }, 400, 'invalid-argument'],
    ['commit', { rev: 'absent\0\xff' }, 404, 'revision-not-found'],
    ['commit', { rev: 'main~99999999999999999999' }, 404, 'revision-not-found'],
    ['commit', { rev: '1'.repeat(40) }, 404, 'object-not-found'],
    ['commit', { rev: 'main:dir' }, 400, 'wrong-object-type'],
    ['log', { rev: 'main~...main' }, 400, 'invalid-argument'],
    ['log', { page: next.slice(0, -1) }, 400, 'invalid-page-token'],
    ['log', { page: next, path: 'dir' }, 400, 'invalid-page-token'],
    ['tree', { page: next }, 400, 'invalid-page-token'],
    ['tree', { path: 'dir/file' }, 400, 'wrong-object-type'],
    ['tree', { path: 'module' }, 400, 'wrong-object-type'],
    ['tree', { recursive: 'yes' }, 400, 'invalid-argument'],
    ['raw', {}, 400, 'wrong-object-type'],
    ['raw', { path: 'dir' }, 400, 'wrong-object-type'],
    ['raw', { rev: 'main:module' }, 400, 'wrong-object-type'],
    ['raw', { path: 'dir/../dir/file' }, 404, 'path-not-found'],
    ['raw', { path: 'dir/file/more' }, 404, 'path-not-found'],
    ['compare', { base: 'main', rev: 'main..main' }, 400, 'invalid-argument'],
    ['archive', { path: ['dir', 'dir/*'] }, 404, 'path-not-found'],
    ['archive', { format: 'rar' }, 400, 'invalid-argument'],
    ['archive', { prefix: 'a/../../' }, 400, 'invalid-argument'],
    ['archive', { prefix: '/etc/' }, 400, 'invalid-argument'],
  ]) {
    expect(await api.send(route, parameters), JSON.stringify([route, parameters])).toMatchObject({
      status,
      json: { reason },
      headers: { 'cache-control': 'no-store', 'content-security-policy': expect.stringContaining('sandbox') },
    });
  }
  for (const [url, method] of [['/api/v1/blame'], ['/api/v1/'], ['/api/v1/refs', 'POST']])
    expect(await (await fetch(node.repo + url, { method })).json()).toMatchObject({
      reason: 'route-not-found',
    });
  expect((await apiClient(`${node.url}/absent`).send('raw', { path: '/info/lfs/' })).json.reason).toBe(
    'repository-not-found',
  );
  expect(node.logged).toEqual([]);
});

test("names with the API's path, renamed and empty repositories are served, and a cached copy is not", async () => {
  const { box, node } = await serving(SMALL);
  const id = await box.git('source', 'rev-parse', 'main');
  for (const name of ['team/project/api/v1', 'team/project/api/v1/refs']) {
    const url = `${node.url}/${name}`;
    await box.git('source', 'push', '-q', url, 'main~:refs/heads/main');
    expect(await box.git('.', 'ls-remote', url, 'main')).toContain((await apiClient(url).get('commit')).id);
    const body = encodePackets(['argument --list', FLUSH]);
    const headers = { 'content-type': 'application/x-git-upload-archive-request' };
    const answer = await fetch(`${url}/git-upload-archive`, { method: 'POST', headers, body });
    expect(await answer.text()).toBe('0008ACK\n00000018\x01tar\ntgz\ntar.gz\nzip\n0000');
  }

  const cache = await watchedNode(box, {
    cache: { ...DEFAULT_CACHE_SETTINGS, upstreams: [{ name: 'hub', url: node.url }] },
  });
  await box.git('.', 'clone', '-q', `${cache.url}/hub/team/project.git`, 'clone');
  for (const route of ROUTES) {
    const { status, json } = await apiClient(`${cache.url}/hub/team/project.git`).send(
      route,
      withFile(route),
    );
    expect([status, json.data.url]).toEqual([403, expect.stringContaining(`${node.url}/team/project`)]);
  }

  await (await wireClient(box, node.repo)).ask({ rename: { newName: 'team/renamed' } });
  expect((await apiClient(node.repo).get('commit')).id).toBe(id);
  await (await wireClient(box, `${node.url}/empty`)).ask({ create: {} });
  const empty = apiClient(`${node.url}/empty`);
  expect(await empty.get('refs')).toMatchObject({
    head: { id: null, target: 'refs/heads/main' },
    refs: [],
    next: null,
  });
  expect((await empty.send('log')).json.reason).toBe('revision-not-found');
});

test('a large file is streamed in little memory, in ranges too, and no further once its client has left', async () => {
  const large = noise('large', 24_000_000);
  const { node } = await serving(async (box) => {
    await box.git('.', 'config', '--global', 'core.compression', '0');
    await importHistory(box, 'source', commitText({ large: large.toString('latin1'), small: '0123456789' }));
  });
  const api = apiClient(node.repo);
  const whole = await api.send('raw', { path: 'large' });
  expect(whole.body.equals(large)).toBe(true);
  const part = await api.send(
    'raw',
    { path: 'large' },
    { range: 'bytes=3000000-3299999', 'if-range': whole.headers.etag },
  );
  expect([part.status, part.headers['content-range'], part.body.equals(large.subarray(3e6, 3.3e6))]).toEqual([
    206,
    'bytes 3000000-3299999/24000000',
    true,
  ]);
  const small = async (headers) => {
    const { status, body } = await api.send('raw', { path: 'small' }, headers);
    return status === 416 ? status : body.toString();
  };
  expect([
    await small({ range: 'bytes=-3' }),
    await small({ range: 'bytes=10-' }),
    await small({ range: 'bytes=1-2', 'if-range': '"old"' }),
  ]).toEqual(['789', 416, '0123456789']);

  const reserved = () => metric(node, 'git_dht_memory_reserved_bytes');
  for (const [route, parameters] of [
    ['raw', { path: 'large' }],
    ['archive', { format: 'zip' }],
    ['archive', {}],
  ]) {
    await expect.poll(reserved).toBe(0);
    const response = await api.open(route, parameters);
    await once(response, 'readable');
    expect(await reserved()).toSatisfy((bytes) => bytes > 0 && bytes < 6e6);
    node.audited.length = 0;
    response.destroy();
    await expect.poll(() => node.audited).toMatchObject([{ outcome: 'CANCELLED' }]);
  }
  await expect.poll(reserved).toBe(0);
});

test('trees that expand exponentially are paged or refused, and a zip file may have over 65,535 members', async () => {
  const { node } = await serving(
    async (box) => {
      await importHistory(box, 'source', commitText({ file: '' }));
      const repeat = async (id: string, times: number) => {
        const input = Array.from({ length: times }, (_, n) => `040000 tree ${id}\td${n}\n`).join('');
        return (await box.gitBytes('source', ['mktree'], { input })).toString().trim();
      };
      for (const [name, bottom] of [
        ['files', await box.git('source', 'rev-parse', 'main:')],
        ['folders', await repeat('', 0)],
      ]) {
        let tree = bottom;
        for (let level = 0; level < 6; level++) tree = await repeat(tree, 182);
        await box.git(
          'source',
          'branch',
          name,
          await box.git('source', 'commit-tree', '-pmain', '-mwide', tree),
        );
      }
    },
    { limits: { readEntries: 70_000 } },
  );
  const api = apiClient(node.repo);
  expect(await api.all('compare', 'files', { rev: 'files' }, 1500)).toHaveLength(1500);
  for (const [route, parameters] of [
    ['archive', { rev: 'files' }],
    ['log', { rev: 'folders', path: 'd0' }],
  ])
    expect(await api.send(route, parameters)).toMatchObject({
      status: 413,
      json: { data: { flag: '--max-read-entries' } },
    });
  const { members } = readZip(await api.get('archive', { rev: 'files:d0/d0/d0/d0', format: 'zip' }));
  expect([members.length, members.at(-1)!.name]).toEqual([182 + 2 * 182 ** 2, 'd99/d99/file']);
});

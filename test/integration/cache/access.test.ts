import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { expect, test } from 'vitest';
import { createToken } from '../../../server/service/access/tokens.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { basic, cachedHost, fetchById, withLogin } from './fixtures.ts';

const ADVERTISEMENT = '/info/refs?service=git-upload-pack';

/** `fetch` would resolve the dots in a path, and cannot set Host. */
async function rawGet(url: string, path: string, headers = {}) {
  const [response] = await once(request(url, { path, headers }).end(), 'response');
  return { status: response.statusCode, text: Buffer.concat(await response.toArray()).toString() };
}

test('the host decides on each request, and no credentials are stored or logged', async () => {
  const { box, host, node, url } = await cachedHost();
  host.password = 'first-secret';
  const id = await box.git('source', 'rev-parse', 'HEAD');
  await box.git('.', 'clone', '-q', withLogin(url, 'user:first-secret'), 'work');
  const authorization = basic('user', 'first-secret');
  expect((await fetchById(url, id, authorization)).text).toContain('PACK');
  expect((await fetchById(url, id)).status).toBe(401);
  await expect(wireClient(box, url)).rejects.toThrow('401');

  host.password = 'second-secret';
  expect(await fetchById(url, id, authorization)).toEqual({
    status: 401,
    text: `authentication failed for ${host.url}\n`,
  });
  expect((await box.tryGit('work', ['fetch'])).stderr).toContain('Authentication failed');
  for (const status of [403, 404]) {
    host.status = status;
    expect((await fetchById(url, id, basic('user', 'second-secret'))).status).toBe(status);
  }

  const files = readdirSync(box.path('node-data'), { recursive: true })
    .map((name) => box.path('node-data', name))
    .filter((path) => statSync(path).isFile());
  const kept = [
    JSON.stringify([node.logged, node.audited]),
    ...files.map((path) => readFileSync(path, 'latin1')),
  ].join();
  expect(kept).toContain(host.url.replace(/\.git$/, ''));
  for (const secret of ['first-secret', authorization.slice(6)]) expect(kept).not.toContain(secret);
});

test('a cached object that the host hides from a caller is not served by id', async () => {
  const { box, host, url } = await cachedHost();
  host.handle = (request) => void delete request.headers['git-protocol'];
  await box.commit('source', { parent: 'secret\n' });
  const secret = await host.push({ secret: 'secret\n' }, 'HEAD:refs/heads/secret');
  await box.git('.', 'clone', '-q', url, 'insider');
  expect((await fetchById(url, secret)).text).toContain('PACK');
  await box.git(HOSTED, 'config', 'uploadpack.hideRefs', 'refs/heads/secret');
  expect((await fetchById(url, secret)).text).toMatch(/^....ERR .* refuses the fetch/);

  // A client may name any commit as its shallow boundary.
  await box.git('.', 'init', '-q', '--bare', 'outsider');
  await box.git('outsider', 'fetch', '-q', '--depth=1', box.path('source'), `${secret}:refs/heads/secret`);
  await box.git('outsider', 'fetch', '-q', '--unshallow', url, 'main:main');
  expect(
    (await box.tryGit('outsider', ['cat-file', '-e', await box.git('source', 'rev-parse', 'HEAD~')])).status,
  ).toBe(1);

  const agent = await wireClient(box, url);
  const main = await box.git(HOSTED, 'rev-parse', 'main');
  const unshallow = { shallows: [raw(secret)], depth: 2 ** 31 - 1 };
  expect((await agent.fetch([main], [], unshallow)).replies.at(-1).fetch.unshallows).toEqual([]);
  await expect(agent.fetch([secret])).rejects.toMatchObject({ reason: 'object-not-found' });
  await expect(agent.ask({ resolve: { prefix: secret.slice(0, 8) } })).rejects.toThrow('refuses the fetch');
  expect(JSON.stringify(await agent.refs())).not.toContain('secret');
  const { history } = await agent.ask({ history: {} });
  expect(history.entries.map(({ name }) => name.toString())).toEqual(['refs/heads/main']);
  await expect(agent.ask({ chunk: {} })).rejects.toMatchObject({ reason: 'access-denied' });
});

test('a host that refuses a want only after it has begun to answer, as JGit does, has refused it', async () => {
  const { box, host, url } = await cachedHost();
  await box.git('.', 'clone', '-q', url, 'work');
  const id = await box.git('work', 'rev-parse', 'HEAD');
  const headers = { 'content-type': 'application/x-git-upload-pack-result' };
  for (const rest of [[`ERR want ${id} not valid`], [FLUSH], []]) {
    host.handle = (_, response) =>
      response.writeHead(200, headers).end(encodePackets(['acknowledgments', ...rest]));
    expect((await fetchById(url, id)).text).toMatch(/^....ERR /);
  }
});

test('a redirect is followed only within the upstream, and a path cannot leave it', async () => {
  const { box, host, origin } = await cachedHost();
  const elsewhere = [];
  const other = createServer((request, response) => response.end(void elsewhere.push(request.url)));
  await once(other.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => other.close());
  await box.git('.', 'clone', '-q', '--bare', HOSTED, 'served/team/.new.git');
  const cache = { upstreams: [{ name: 'team', url: `${origin}/team` }], diskBytes: 2 ** 30, staleMs: 0 };
  const node = await watchedNode(box, { cache });
  let target;
  host.handle = ({ url }, response) =>
    url.startsWith('/team/old.git') && response.writeHead(301, { location: target + ADVERTISEMENT }).end();
  const clone = (name: string) =>
    box.tryGit('.', ['clone', withLogin(`${node.url}/team/old.git`, 'user:secret'), name]);

  target = `${origin}/team/.new.git`;
  expect((await clone('moved')).status).toBe(0);
  host.requests.length = 0;
  for (target of [`${origin}/project.git`, `http://127.0.0.1:${other.address().port}/team/.new.git`])
    expect((await clone('refused')).stderr).toContain(
      `redirects to ${target}/info/refs, which this node may not follow`,
    );
  for (const path of ['..', '%2e%2e', '.%2E', 'a%2f..%2f..', '..;', 'a\\..\\..', '', '%252e%252e'])
    expect((await rawGet(node.url, `/team/${path}/project.git${ADVERTISEMENT}`)).status, path).toBe(400);
  expect(elsewhere).toEqual([]);
  expect(host.requests.filter((line) => !line.startsWith('GET /team/old.git/'))).toEqual([]);
});

test("the node's own tokens neither open a copy nor reach the host", async () => {
  const { box, host, node, url } = await cachedHost();
  await box.git('.', 'clone', '-q', url, 'work');
  const token = await createToken(node.folder.meta, { name: 'admin', grants: ['admin:*'], expires: 0 });
  const seen = new Set();
  host.handle = ({ headers }) => void seen.add(headers.authorization);
  host.password = 'secret';
  const refused = await fetchById(url, await box.git('work', 'rev-parse', 'HEAD'), basic('me', token));
  expect(refused).toMatchObject({
    status: 403,
    text: expect.stringContaining("instead of this node's token"),
  });
  expect([...seen]).toEqual([undefined]);
  await box.git('work', 'fetch', withLogin(url, 'user:secret'));

  const admin = await wireClient(box, `${node.url}/`, token);
  expect((await admin.ask({ list: {} })).list.repositories).toEqual([]);
  const copy = await rawGet(node.url, `/@${host.url}${ADVERTISEMENT}`, { authorization: `Bearer ${token}` });
  expect(copy.status).toBe(400);
  await expect((await wireClient(box, url, token)).ask({ delete: {} })).rejects.toThrow('only a cached copy');
  const hosted = await wireClient(box, node.repo, token);
  await hosted.ask({ create: {} });
  await expect(hosted.ask({ rename: { newName: 'host/project' } })).rejects.toThrow(
    "a prefix of the node's cache",
  );
  await expect(watchedNode(box, { cache: { upstreams: [{ name: 'team', url: host.url }] } })).rejects.toThrow(
    '--upstream team would hide the repository team/project',
  );
});

test('beyond loopback and without tokens, a node serves only its prefixes', async () => {
  const { box, node: local, origin } = await cachedHost();
  await box.git('source', 'push', '-q', local.repo, 'main');
  // The node does not know this spelling of a loopback address, so the test exposes nothing.
  const cache = { upstreams: [{ name: 'host', url: origin }], diskBytes: 2 ** 30, staleMs: 0 };
  const url = (await watchedNode(box, { host: '127.1', cache })).url.replace('127.1', '127.0.0.1');
  const headers = { host: 'cache.example.com' };
  expect((await rawGet(url, `/host/project.git${ADVERTISEMENT}`, headers)).status).toBe(200);
  const page = { ...headers, origin: 'http://cache.example.com' };
  expect((await rawGet(url, `/host/project.git${ADVERTISEMENT}`, page)).status).toBe(403);
  for (const path of [`/team/project.git${ADVERTISEMENT}`, '/team/project.git/info/lfs/locks', '/-/metrics'])
    expect(await rawGet(url, path)).toEqual({
      status: 403,
      text: expect.stringContaining('only the repositories below /host/'),
    });
  await expect(wireClient(box, `${url}/team/project.git`)).rejects.toThrow('403');
  expect((await rawGet(url, '/-/ready')).status).toBe(200);
});

test.for([
  [['--upstream', 'https://example.com'], 'Use NAME=URL'],
  [['--upstream', 'a=ssh://example.com'], 'Use an http:// or https:// URL'],
  [['--upstream', 'a=https://me:hunter2@example.com'], 'takes no user or password'],
  [['--upstream', 'a=https://example.com', '--upstream', 'a=https://example.org'], 'Use each name once'],
  [['--lfs-hosts', 'https://example.com/path'], 'Use origins without a path'],
  [['--upstream-webhook-secret-file', 'empty'], 'must hold that secret'],
])('serve refuses %j', async ([flags, message]) => {
  const box = sandbox();
  writeFileSync(box.path('empty'), '\n');
  const node = new NodeProcess(box);
  const { status, stderr } = await box.run('.', process.execPath, [
    node.executable,
    'serve',
    '--data',
    'data',
    ...flags,
  ]);
  expect([status, stderr.includes('hunter2')]).toEqual([1, false]);
  expect(stderr).toContain(message);
});

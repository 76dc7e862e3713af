import { once } from 'node:events';
import fs from 'node:fs';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import git from 'isomorphic-git';
import http from 'isomorphic-git/http/node';
import { expect, test } from 'vitest';
import WebSocket from 'ws';
import { DELIMITER, encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { SUBPROTOCOL } from '../../../shared/rpc/messages.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { lines, published } from './fixtures.ts';

async function send(url: string, path: string, headers = {}, body?: Buffer | string) {
  const [response] = await once(
    request(url, { path, method: body ? 'POST' : 'GET', headers }).end(body),
    'response',
  );
  return { status: response.statusCode, body: await text(response) };
}

const REFS = '/team/project.git/info/refs?service=git-upload-pack';
const FETCH = [
  '/team/project.git/git-upload-pack',
  { 'content-type': 'application/x-git-upload-pack-request', 'git-protocol': 'version=2' },
] as const;
const PUSH = [
  '/team/project.git/git-receive-pack',
  { 'content-type': 'application/x-git-receive-pack-request' },
] as const;

test.each([
  { origin: 'https://example.com' },
  { origin: 'null' },
  { origin: 'http://127.0.0.1:1' },
  { host: 'example.com' },
  { host: '127.0.0.1.example.com' },
  { host: 'localhost.example.com:80' },
  { 'sec-fetch-site': 'cross-site' },
])('a request with %j is refused on both protocols', async (headers) => {
  const { node } = await published();
  expect((await send(node.url, REFS, headers)).status).toBe(403);
  expect((await send(node.url, PUSH[0], { ...PUSH[1], ...headers }, '0000')).status).toBe(403);
  const [error] = await once(
    new WebSocket(node.repo.replace('http', 'ws'), SUBPROTOCOL, { headers }),
    'error',
  );
  expect(error.message).toContain('403');
});

test('both advertisements name the capability, under any loopback name', async () => {
  const { node } = await published();
  for (const headers of [{ host: 'localhost:1' }, { host: '[::1]:1', 'git-protocol': 'version=2' }]) {
    expect((await send(node.url, REFS, headers)).body).toMatch(/git-dht=1\n/);
  }
});

test('malformed requests are refused with their cause', async () => {
  const { node } = await published();
  const fetch = (...args: string[]) => encodePackets(['command=fetch', DELIMITER, ...args, FLUSH]);
  const cases = [
    [['/'], 'give git a URL'],
    [['/team/project.git/info/refs'], 'give git a URL'],
    [['/../x.git/info/refs?service=git-upload-pack'], 'is not a repository path'],
    [['/a//b.git/info/refs?service=git-receive-pack'], 'is not a repository path'],
    [[PUSH[0], { 'content-type': 'text/plain' }, '0000'], 'the content type must be'],
    [[...PUSH, 'junk'], 'is not a pkt-line length'],
    [[...PUSH, '0009junk\n0000'], 'is not a ref update'],
    [[...FETCH, fetch('want 123')], 'is not a sha1 object id'],
    [[...FETCH, fetch(`want ${'1'.repeat(40)}`)], 'has no object'],
    [[...FETCH, fetch('deepen -1')], 'is not an argument'],
    [[...FETCH, fetch('done').subarray(0, -4)], 'does not end with a flush'],
    [[...FETCH, encodePackets(['command=dance', FLUSH])], 'is not a command'],
    [[FETCH[0], { ...FETCH[1], 'content-encoding': 'gzip' }, 'junk'], 'body is unreadable'],
  ];
  for (const [args, message] of cases) expect((await send(node.url, ...args)).body).toContain(message);
  expect(node.logged).toEqual([]);
});

test("a refusal names the error's reason in a header, also that of a WebSocket upgrade", async () => {
  const { node } = await published();
  const refusal = async (path: string, headers = {}) => {
    const [response] = await once(request(node.url, { path, headers }).end(), 'response');
    return [response.resume().statusCode, response.headers['git-dht-reason']];
  };
  expect(await refusal(REFS)).toEqual([200, undefined]);
  expect(await refusal('/')).toEqual([404, 'route-not-found']);
  expect(await refusal(REFS.replace('project', 'absent'))).toEqual([404, 'repository-not-found']);
  expect(await refusal(REFS, { origin: 'null' })).toEqual([403, 'origin-not-allowed']);
  const upgrade = { connection: 'upgrade', upgrade: 'websocket' };
  expect(await refusal('/team/project.git', upgrade)).toEqual([400, 'unsupported-version']);
});

test("git's probe before a large push is accepted, and so is a gzipped request", async () => {
  const { node, first } = await published();
  expect(await send(node.url, ...PUSH, '0000')).toEqual({ status: 200, body: '' });
  const body = gzipSync(encodePackets(['command=ls-refs', FLUSH]));
  expect((await send(node.url, FETCH[0], { ...FETCH[1], 'content-encoding': 'gzip' }, body)).body).toContain(
    `${first} HEAD`,
  );
});

test('a slow fetch gets keepalives', async () => {
  const { box, first } = await published();
  const cold = await watchedNode(box);
  let open;
  const gate = new Promise((resolve) => (open = resolve));
  cold.intercept['chunks.get'] = (proceed, key) => (key.endsWith('.chunk') ? gate.then(proceed) : proceed());
  const body = encodePackets(['command=fetch', DELIMITER, `want ${first}`, 'done', FLUSH]);
  const [response] = await once(
    request(cold.url + FETCH[0], { method: 'POST', headers: FETCH[1] }).end(body),
    'response',
  );
  let received = '';
  for await (const data of response) if ((received += data).includes('0005\x01')) open();
  expect(received).toContain('PACK');
});

test('isomorphic-git clones, pushes and fetches', async () => {
  const { box, node, client } = await published();
  const dir = box.path('b');
  await git.clone({ fs, http, dir, url: node.repo });
  const id = await box.commit('b', { other: 'x' });
  await git.push({ fs, http, dir });
  expect((await client.refs())['refs/heads/main']).toBe(id);

  await box.git('a', 'pull', '-q', 'origin', 'main');
  const next = await box.commit('a', { 'dir/file': lines(200, 7) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  expect(await git.fetch({ fs, http, dir })).toMatchObject({ fetchHead: next });
  expect(await box.git('b', 'show', 'origin/main:dir/file')).toContain('changed');
  await git.clone({ fs, http, dir: box.path('c'), url: node.repo, depth: 1, singleBranch: true });
  expect(await box.git('c', 'rev-list', 'HEAD')).toBe(next);
});

test('the command refuses an address that is not loopback or is taken, and stops cleanly', async () => {
  const box = sandbox();
  const node = await startNodeProcess(box);
  const serve = (listen: string) =>
    box.run('.', 'git-dht-node', ['serve', '--listen', listen, '--data', 'other']);
  expect(await serve('0.0.0.0:0')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('loopback only'),
  });
  expect(await serve('7410')).toMatchObject({ status: 1, stderr: expect.stringContaining('Use HOST:PORT') });
  expect(await serve(new URL(node.url).host)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('choose another port'),
  });
  await node.stop();
  expect(JSON.parse(node.log).msg).toContain('held no installation');
  expect(fs.readdirSync(box.path('node-data/scratch'))).toEqual([]);
});

import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { discover } from '../../../agent/remote/discovery.ts';
import { DIRECT } from '../../../agent/network/settings.ts';
import { HttpClient } from '../../../platform/http/client.ts';
import { SmartHttpClient } from '../../../platform/http/smart-http.ts';

const PATIENT = { timeoutMs: 60_000 };

async function serve(handler) {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return new URL(`http://127.0.0.1:${server.address().port}/a.git`);
}

test('only a client that is not pinned connects a second time', async () => {
  const url = await serve((_, response) => response.setHeader('connection', 'close').end('hello'));
  const [free, pinned] = [false, true].map((pinned) => new HttpClient(DIRECT, url, { pinned }));
  for (const client of [free, free, pinned])
    expect(await text(await client.request('/', PATIENT))).toBe('hello');
  await expect(pinned.request('/', PATIENT)).rejects.toThrow('closed the connection');
});

test('silence and an abort end a request, before and after its response begins', async () => {
  const url = await serve((request, response) => request.url === '/begins' && response.write('a'));
  const read = async (path, options) => text(await new HttpClient(DIRECT, url).request(path, options));
  for (const path of ['/', '/begins'])
    for (const body of [undefined, Buffer.from('a')]) {
      await expect(read(path, { body, timeoutMs: 100 })).rejects.toMatchObject({ reason: 'timed-out' });
      const signal = AbortSignal.timeout(100);
      await expect(read(path, { body, signal, ...PATIENT })).rejects.toMatchObject({ name: 'TimeoutError' });
    }
});

test('a redirect must lead to a repository, keep TLS, and be one of the first five', () => {
  const client = new SmartHttpClient(DIRECT, new URL('https://me:pw@host.invalid/a.git'), PATIENT);
  const follows = (location, statusCode = 302) =>
    client.followRedirect({ statusCode, headers: { location } });
  for (const location of [undefined, '/login', 'http://host.invalid/b/info/refs', 'https://[/info/refs'])
    expect(follows(location), location).toBe(false);
  expect(follows('/b/info/refs', 401)).toBe(false);
  expect([1, 2, 3, 4, 5, 6].filter((at) => follows(`/${at}/info/refs?service=git-upload-pack`))).toHaveLength(
    5,
  );
  expect(client.url.href).toBe('https://host.invalid/5');
});

test("a node's reason for a refusal is kept if it fits the status", async () => {
  let answer;
  const url = await serve((_, response) =>
    response.writeHead(answer.status, { 'content-type': 'text/plain', ...answer.headers }).end('why\n'),
  );
  const { signal } = new AbortController();
  for (const [status, stated, code, reason] of [
    [503, 'node-stopping', 'UNAVAILABLE', 'node-stopping'],
    [503, undefined, 'UNAVAILABLE', 'unreachable'],
    [503, 'disk-full', 'UNAVAILABLE', 'unreachable'],
    [403, 'from-a-newer-node', 'FORBIDDEN', 'access-denied'],
  ]) {
    answer = { status, headers: stated && { 'git-dht-reason': stated } };
    await expect(discover(url, undefined, DIRECT, signal)).rejects.toMatchObject({
      code,
      reason,
      message: expect.stringMatching(/: why$/),
      data: { url: url.href, status },
    });
  }
});

test("discovery keeps Git's secret headers from another origin", async () => {
  const seen = [];
  const record = ({ headers }) => seen.push([headers.authorization, headers.cookie, headers['x-a']]);
  const last = await serve((request, response) => record(request) && response.writeHead(404).end());
  const first = await serve((request, response) => {
    record(request);
    response
      .writeHead(301, { location: `${request.url.startsWith('/a.git') ? '/b' : last}/info/refs` })
      .end();
  });
  const network = { ...DIRECT, headers: { authorization: 'a', cookie: 'c', 'x-a': 'x' } };
  const endpoint = await discover(first, undefined, network, new AbortController().signal);
  expect(endpoint).toMatchObject({ url: last.href, missing: true });
  expect(endpoint.network.headers).toEqual({ 'x-a': 'x' });
  expect(seen).toEqual([
    ['a', 'c', 'x'],
    ['a', 'c', 'x'],
    [undefined, undefined, 'x'],
  ]);
});

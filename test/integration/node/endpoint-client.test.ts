// Every name here is resolved by the test, and every address is that of a server which the test has started.
import { verify } from '@octokit/webhooks-methods';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { environmentProxy } from '../../../platform/http/proxy.ts';
import {
  EndpointClient,
  parseEndpoint,
  shownEndpoint,
  signatureHeaders,
} from '../../../server/hooks/endpoint-client.ts';
import { parseHookHost } from '../../../server/hooks/hook-hosts.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { startProxy } from '../../support/proxy.ts';
import { sandbox } from '../../support/sandbox.ts';

const REQUEST = { body: Buffer.from('{}'), timeoutMs: 30_000, maxAnswerBytes: 100 };
const LOOPBACK = [{ address: '127.0.0.1', family: 4 }];

async function serve(handler = (_, response) => response.end('hello'), tls?) {
  const server = tls ? https.createServer(tls, handler) : http.createServer(handler);
  const endpoint = { connections: 0, at: undefined, server };
  server.on('connection', () => endpoint.connections++);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const { port } = server.address();
  endpoint.at = (host = '127.0.0.1', path = '/') =>
    parseEndpoint(`${tls ? 'https' : 'http'}://${host}:${port}${path}`);
  return endpoint;
}

function clientFor(hosts, network?) {
  return new EndpointClient(hosts.map(parseHookHost), {
    resolve: async () => LOOPBACK,
    proxyFor: () => undefined,
    ...network,
  });
}

test('loopback is not dialled unless it is listed, however it is written', async () => {
  const endpoint = await serve();
  const urls = ['127.0.0.1', '127.1', '2130706433', '[::ffff:127.0.0.1]', 'ci.test'].map((host) =>
    endpoint.at(host),
  );
  const refusal = { reason: 'endpoint-not-allowed', message: expect.stringContaining('--hook-hosts') };
  for (const url of urls) {
    await expect(clientFor(['other.test']).post(url, REQUEST), url.href).rejects.toMatchObject(refusal);
    await expect(clientFor(['other.test']).check(url), url.href).rejects.toMatchObject(refusal);
  }
  expect(endpoint.connections).toBe(0);
  for (const host of ['127.0.0.1', '127.0.0.0/8', 'ci.test', '*.test'])
    expect(await clientFor([host]).post(urls.at(-1), REQUEST)).toMatchObject({
      status: 200,
      body: Buffer.from('hello'),
    });
});

test('each connection resolves the name once, and checks what it gets', async () => {
  const endpoint = await serve((_, response) => response.setHeader('connection', 'close').end());
  const answers = [[], LOOPBACK, [{ address: '::1', family: 6 }]];
  const client = clientFor(['127.0.0.1'], { resolve: async () => answers.shift() });
  await client.check(endpoint.at('ci.test'));
  await client.post(endpoint.at('ci.test'), REQUEST);
  await expect(client.post(endpoint.at('ci.test'), REQUEST)).rejects.toMatchObject({
    reason: 'endpoint-not-allowed',
  });
  expect([answers, endpoint.connections]).toEqual([[], 1]);
});

test('a name that never resolves times out, and takes one lookup for all who wait', async () => {
  let lookups = 0;
  const client = clientFor([], { resolve: () => new Promise(() => lookups++) });
  const post = () => client.post(parseEndpoint('http://silent.test'), { ...REQUEST, timeoutMs: 50 });
  await Promise.all([post(), post()].map((posting) => expect(posting).rejects.toThrow('timed out')));
  expect(lookups).toBe(1);
});

test('a proxy is given the checked address, or a name that the operator has listed', async () => {
  const [endpoint, proxy] = [await serve(), await startProxy(sandbox())];
  const url = endpoint.at('ci.test');
  const post = (hosts) =>
    clientFor(hosts, { proxyFor: (target) => environmentProxy(target, { http_proxy: proxy.url }) }).post(
      url,
      REQUEST,
    );
  await expect(post([])).rejects.toMatchObject({ reason: 'endpoint-not-allowed' });
  await post(['127.0.0.1']);
  await post(['ci.test']);
  expect(proxy.passed).toEqual([`CONNECT 127.0.0.1:${url.port}`, `CONNECT ci.test:${url.port}`]);
});

test('a redirect is not followed, and a connection serves the next request', async () => {
  const paths = [];
  const endpoint = await serve((request, response) => {
    paths.push(request.url);
    response.writeHead(307, { location: '/other' }).end();
  });
  const client = clientFor(['127.0.0.1']);
  for (let count = 0; count < 2; count++)
    expect(await client.post(endpoint.at(), REQUEST)).toMatchObject({ status: 307 });
  expect([paths, endpoint.connections]).toEqual([['/', '/'], 1]);
  endpoint.server.closeAllConnections();
  expect(await client.post(endpoint.at(), REQUEST)).toMatchObject({ status: 307 });
});

test('an answer is bounded in size and time, and no error shows a secret', async () => {
  const endpoint = await serve((request, response) => {
    if (request.url.startsWith('/reset')) return request.socket.destroy();
    const timer = setInterval(() => request.url.startsWith('/silent') || response.write('x'.repeat(60)), 5);
    response.on('close', () => clearInterval(timer));
  });
  const client = clientFor(['127.0.0.1']);
  expect(await client.post(endpoint.at(), REQUEST)).toMatchObject({
    body: Buffer.alloc(100, 'x'),
    isTruncated: true,
  });
  for (const path of ['/silent', '/endless', '/reset']) {
    const url = endpoint.at('hidden:hidden@127.0.0.1', `${path}/hidden?token=hidden`);
    const limits = path === '/reset' ? {} : { timeoutMs: 100, maxAnswerBytes: 1e9 };
    const error = await client.post(url, { ...REQUEST, ...limits }).catch((error) => error);
    expect(error.reason).toBe('endpoint-failed');
    expect(error.message).toMatch(path === '/reset' ? /hang up|ECONNRESET/ : /timed out after 0.1 s/);
    expect(JSON.stringify([error.message, error.data])).not.toContain('hidden');
  }
  const signal = AbortSignal.timeout(20);
  await expect(client.post(endpoint.at(undefined, '/silent'), { ...REQUEST, signal })).rejects.toMatchObject({
    name: 'TimeoutError',
  });
});

test('a signed body with credentials arrives over TLS, if the certificate is trusted', async () => {
  const files = await issueCertificate(sandbox());
  const tls = { cert: readFileSync(files.cert), key: readFileSync(files.key) };
  const endpoint = await serve(async (request, response) => {
    const isSigned = await verify('secret', await text(request), request.headers['x-hub-signature-256']);
    response.end(`${isSigned} ${atob(request.headers.authorization.slice(6))}`);
  }, tls);
  const url = endpoint.at('me:p%40ss@127.0.0.1');
  const request = { ...REQUEST, headers: signatureHeaders('secret', REQUEST.body) };
  await expect(clientFor(['127.0.0.1']).post(url, request)).rejects.toThrow('NODE_EXTRA_CA_CERTS');
  const trusting = clientFor(['127.0.0.1'], { serverTls: () => ({ ca: tls.cert }) });
  expect(String((await trusting.post(url, request)).body)).toBe('true me:p@ss');
});

test('an endpoint is an HTTP URL, and is shown without its secrets', () => {
  for (const bad of [
    '',
    'ci.test/a',
    'ftp://ci.test',
    'http:///a',
    'http://ci.test/a b',
    'http://a\n.test',
    'http://ci.test/#a',
    'http://ci.test:0',
    `http://ci.test/${'a'.repeat(2000)}`,
  ])
    expect(() => parseEndpoint(bad), bad).toThrow('an endpoint must be');
  expect(shownEndpoint(parseEndpoint('HTTPS://me:pw@CI.test:443/a?token=b'))).toBe('https://ci.test/a?...');
});

import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseUpstream, PROTOCOLS } from '../../../server/mirror/address.ts';
import { fingerprint, withUpstream } from '../../../server/mirror/upstream.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { startProxy } from '../../support/proxy.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';

const { signal } = new AbortController();
const ID = '1'.repeat(40);
const SERVICE = ['# service=git-upload-pack', FLUSH];
const FIRST = `${ID} refs/heads/a\0side-band-64k`;

/** What a sync reads, in protocol version 0. */
const list = (url: string) =>
  withUpstream(parseUpstream(url, { protocols: PROTOCOLS }), signal, async ({ hash, refs, head }) => ({
    hash: hash.name,
    refs,
    head,
  }));
/** What a poll reads, in protocol version 2. */
const poll = (url: string) => fingerprint(parseUpstream(url, { protocols: PROTOCOLS }), signal);

function answer(response, kind: string, packets) {
  return response
    .writeHead(200, { 'content-type': `application/x-git-upload-pack-${kind}` })
    .end(encodePackets(packets));
}

function setProxyVariables(variables) {
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const name of Object.keys(process.env)) if (/proxy/i.test(name)) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
}

test.each(['sha1', 'sha256'])('a poll of a %s host or node notices a push, and only that', async (format) => {
  const box = sandbox();
  const [host, node] = [await plainHost(box, `--object-format=${format}`), await watchedNode(box)];
  await box.git('source', 'push', '-q', node.repo, 'main');
  const before = await poll(host.url);
  expect(await poll(node.repo)).toBe(before);
  await host.push({}, 'HEAD:refs/pull/1/head');
  expect(await poll(host.url)).toBe(before);
  const id = await host.push();
  await box.git('source', 'push', '-q', node.repo, 'main');
  for (const url of [host.url, node.repo]) {
    expect(await poll(url)).not.toBe(before);
    expect(await list(url)).toEqual({
      hash: format,
      head: 'refs/heads/main',
      refs: new Map([['refs/heads/main', id]]),
    });
  }
});

test('a node mirrors another node', async () => {
  const [box, other] = [sandbox(), sandbox()];
  const [host, source, mirror] = [await plainHost(box), await watchedNode(box), await watchedNode(other)];
  await box.git('source', 'push', '-q', source.repo, 'main');
  const client = await wireClient(other, mirror.repo);
  await client.ask({ mirror: { upstream: source.repo, intervalSeconds: 1 } });
  const id = await host.push({ a: '1' });
  await box.git('source', 'push', '-q', source.repo, 'main');
  await expect.poll(async () => (await client.refs())['refs/heads/main']).toBe(id);
});

test.each(['sha1', 'sha256'])('an empty %s repository has no refs', async (format) => {
  const box = sandbox();
  const host = await plainHost(box, `--object-format=${format}`);
  const before = await poll(host.url);
  await box.git(HOSTED, 'update-ref', '-d', 'refs/heads/main');
  expect((await list(host.url)).refs.size).toBe(0);
  expect(await poll(host.url)).not.toBe(before);

  const zero = '0'.repeat(format === 'sha1' ? 40 : 64);
  for (const lines of [[], [`${zero} capabilities^{}\0object-format=${format}`]]) {
    host.intercept = (_, response) => answer(response, 'advertisement', [...SERVICE, ...lines, FLUSH]);
    expect(await list(host.url)).toEqual({ hash: lines.length > 0 ? format : 'sha1', refs: new Map() });
  }
});

test('ref names keep their bytes, and a long list is whole', async () => {
  const box = sandbox();
  const host = await plainHost(box);
  const id = await box.git(HOSTED, 'rev-parse', 'main');
  // Not UTF-8, a percent escape, and the UTF-8 of two characters whose bytes JavaScript may trim as white space.
  const odd = ['\xfe', '\xff', '%41', 'a\xc2\xa0', '\xc3\xa0'].map((name) => `refs/heads/${name}`);
  const names = [...odd, ...Array.from({ length: 30_000 }, (_, at) => `refs/tags/v${at}`)];
  const packed = box.path(HOSTED, 'packed-refs');
  writeFileSync(packed, names.map((name) => `${id} ${name}\n`).join(''), 'latin1');
  writeFileSync(box.path(HOSTED, 'HEAD'), `ref: ${odd[0]}\n`, 'latin1');
  const { refs, head } = await list(host.url);
  expect([[...refs.keys()].sort(), head]).toEqual([[...names, 'refs/heads/main'].sort(), odd[0]]);

  const before = await poll(host.url);
  writeFileSync(packed, readFileSync(packed, 'latin1').replace('\xff', '\xfd'), 'latin1');
  expect(await poll(host.url)).not.toBe(before);
});

test('a host that knows only protocol version 0 can be polled', async () => {
  const host = await plainHost(sandbox());
  const before = await poll(host.url);
  host.intercept = ({ headers }) => void delete headers['git-protocol'];
  expect(await poll(host.url)).toBe(before);
  await host.push();
  expect(await poll(host.url)).not.toBe(before);
});

test('a faulty answer is reported, and never taken for a shorter list', async () => {
  const host = await plainHost(sandbox());
  const advertises =
    (...packets) =>
    (_, response) =>
      answer(response, 'advertisement', packets);
  const breaks = (_, response) =>
    response
      .writeHead(200, { 'content-type': 'application/x-git-upload-pack-advertisement' })
      .write(encodePackets([...SERVICE, FIRST]), () => response.destroy()) || true;
  const cases = [
    [advertises(), 'cut short'],
    [advertises(...SERVICE), 'cut short'],
    [advertises(...SERVICE, FIRST), 'cut short'],
    [breaks, 'aborted'],
    [advertises('ERR come back\x1b later'), 'come back\\u001b later'],
    [advertises(...SERVICE, FIRST, 'ERR broken', FLUSH), 'broken'],
    [advertises(...SERVICE, FIRST, 'nonsense', FLUSH), 'nonsense'],
    [(_, response) => response.end(`${ID}\trefs/heads/dumb\n`), 'smart HTTP'],
    [(_, response) => response.writeHead(500).end(), 'HTTP status 500'],
  ];
  for (const [intercept, text] of cases)
    for (const read of [list, poll]) {
      host.intercept = intercept;
      await expect(read(host.url), text).rejects.toMatchObject({
        code: 'NOT_FOUND',
        reason: 'upstream-unavailable',
        message: expect.stringContaining(text),
        data: { url: host.url },
      });
    }
  for (const [packets, text] of [
    [[], 'cut short'],
    [[`${ID} refs/heads/a`], 'cut short'],
    [['ERR no'], ': no'],
  ]) {
    host.intercept = ({ method }, response) => method === 'POST' && answer(response, 'result', packets);
    await expect(poll(host.url)).rejects.toThrow(text);
  }
  host.intercept = advertises(...SERVICE, FIRST, 'xyz refs/heads/b', FLUSH);
  await expect(list(host.url)).rejects.toThrow('xyz');
});

test('an endless list is given up', async () => {
  const host = await plainHost(sandbox());
  const lines = encodePackets(Array(16).fill(`${ID} refs/heads/${'a'.repeat(65_000)}`));
  host.intercept = (_, response) => {
    response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-advertisement' });
    response.write(Buffer.concat([encodePackets([...SERVICE, FIRST]), lines]));
    return response.on('drain', () => response.write(lines));
  };
  await expect(poll(host.url)).rejects.toThrow('exceeds 256 MiB');
});

test('a refusal reaches the client with its reason', async () => {
  const box = sandbox();
  const [host, node] = [await plainHost(box), await watchedNode(box)];
  const client = await wireClient(box, node.repo);
  for (const [status, reason] of [
    [401, 'upstream-authentication-failed'],
    [403, 'upstream-authentication-failed'],
    [404, 'upstream-repository-not-found'],
  ]) {
    host.status = status;
    const expected = { code: 'NOT_FOUND', reason, data: { url: host.url, status } };
    await expect(poll(host.url)).rejects.toMatchObject(expected);
    await expect(client.ask({ mirror: { upstream: host.url } })).rejects.toMatchObject(expected);
  }
});

test('redirects are followed to a repository, and credentials stay with their origin', async () => {
  const [first, second] = [await plainHost(sandbox()), await plainHost(sandbox())];
  const id = await second.push();
  const seen = new Set();
  second.intercept = ({ headers }) => void seen.add(headers.authorization);
  const redirectTo = (url: string) => {
    first.intercept = (request, response) =>
      request.url.startsWith('/old') && response.writeHead(301, { location: url }).end();
    return first.url.replace('//', '//me:pw@').replace('project', 'old');
  };
  const refs = '/info/refs?service=git-upload-pack';
  first.password = 'pw';
  expect(await poll(redirectTo(`/project.git${refs}`))).toBe(await poll(first.url.replace('//', '//me:pw@')));
  expect((await list(redirectTo(second.url + refs))).refs.get('refs/heads/main')).toBe(id);
  expect(await poll(redirectTo(second.url + refs))).toBe(await poll(second.url));
  expect([...seen]).toEqual([undefined]);
  for (const location of ['/login', '/project.git/info/refs', `/old.git${refs}`])
    await expect(list(redirectTo(location))).rejects.toThrow('it redirects');
});

test("a poll takes one connection, through the environment's proxy", async () => {
  const box = sandbox();
  const [host, proxy] = [await plainHost(box), await startProxy(box)];
  host.intercept = ({ method }, response) =>
    method === 'GET'
      ? answer(response, 'advertisement', ['version 2', FLUSH])
      : answer(response, 'result', [FLUSH]);
  proxy.login = 'me:p@ss';
  setProxyVariables({ HTTP_PROXY: proxy.url.replace('//', '//me:p%40ss@') });
  await poll(host.url);
  expect(proxy.passed).toEqual([`CONNECT ${new URL(host.url).host}`]);
  await expect.poll(() => proxy.sockets.size).toBe(0);

  proxy.login = 'me:other';
  await expect(list(host.url)).rejects.toThrow(`authentication failed for the proxy ${proxy.url}; put`);
  vi.stubEnv('NO_PROXY', '127.0.0.1');
  await expect(poll(host.url)).resolves.toBeDefined();
});

test("over HTTPS a node trusts Node's authorities, directly and through a proxy", async () => {
  const box = sandbox();
  const { cert, key } = await issueCertificate(box);
  const [proxy, source] = [
    await startProxy(box),
    await startNodeProcess(box, '--tls-cert', cert, '--tls-key', key),
  ];
  await plainHost(box);
  await box.git('source', '-c', `http.sslCAInfo=${cert}`, 'push', '-q', source.repo(), 'main');
  setProxyVariables({ GIT_SSL_NO_VERIFY: '1', GIT_SSL_CAINFO: cert });
  await expect(list(source.repo())).rejects.toThrow('self-signed');

  for (const variables of [{}, { HTTPS_PROXY: proxy.url }]) {
    const other = sandbox();
    Object.assign(other.env, { NODE_EXTRA_CA_CERTS: cert }, variables);
    const client = await wireClient(other, (await startNodeProcess(other)).repo());
    await client.ask({ mirror: { upstream: source.repo() } });
    expect((await client.refs())['refs/heads/main']).toBe(await box.git('source', 'rev-parse', 'main'));
  }
  expect(proxy.passed).toContain(`CONNECT ${new URL(source.url).host}`);
});

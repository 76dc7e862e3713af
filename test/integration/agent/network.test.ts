import { once } from 'node:events';
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { Connection } from '../../../agent/remote/connection.ts';
import { readNetwork } from '../../../agent/network/settings.ts';
import { TestAgent } from '../../support/agent.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { startProxy } from '../../support/proxy.ts';
import { Sandbox } from '../../support/sandbox.ts';
import { Valve } from '../../support/valve.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';

const box = new Sandbox();
const ca = box.path('ca.pem');
const members = [];
let proxy, plain, url, identity;
let cases = 0;

beforeAll(async () => {
  for (const name of ['ca', 'stranger']) await issueCertificate(box, name);
  for (const name of ['server', 'client']) await issueCertificate(box, name, 'ca');
  mkdirSync(box.path('authorities'));
  // OpenSSL finds an authority in a folder by the hash of its subject, here of CN=ca.
  copyFileSync(ca, box.path('authorities/56c899cd.0'));
  identity = { cert: readFileSync(box.path('server.pem')), key: readFileSync(box.path('server.key')) };

  const tls = ['--tls-cert', box.path('server.pem'), '--tls-key', box.path('server.key')];
  for (let at = 0; at < 2; at++) {
    const valve = await new Valve().start(box, 'https://127.0.0.1/team/project.git');
    const { origin, host } = new URL(valve.url);
    const node = await new NodeProcess(box, undefined, [...tls, '--advertise', origin]).start();
    valve.port = Number(new URL(node.url).port);
    members.push({ node, valve, host });
  }
  url = members[0].valve.url;
  await box.git('.', 'init', '-q', 'source');
  await box.git('source', 'config', 'http.sslCAInfo', ca);
  await push(members[0]);
  proxy = await startProxy(box);
  plain = (await new FaultyNode(box, 'source').start()).url;
});
afterAll(() => box.dispose());

async function push({ node }) {
  const id = await box.commit('source', {});
  await box.git('source', 'push', '-q', node.repo(), 'main');
  return id;
}

/** A repository with these settings, and this process's environment as the agent's. */
async function configured(target: string, settings: string, env = {}) {
  const repo = `case-${++cases}`;
  await box.git('.', 'init', '-q', '--bare', '--template=', repo);
  writeFileSync(box.path(repo, 'config'), `[remote "origin"]\nurl = ${target}\n${settings}\n`, { flag: 'a' });
  vi.unstubAllEnvs();
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const name of Object.keys(process.env))
    if (/proxy|SSL|CA_CERTS/i.test(name)) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries({ HOME: box.root, ...env })) vi.stubEnv(name, value);
  return repo;
}

/** Whether stock git and the agent each got through, and whether by a proxy. Git decides what is right. */
async function compare(target: string, settings: string, env = {}) {
  const repo = await configured(target, settings, env);
  const proxied = () => proxy.passed.splice(0).length > 0;
  proxied();
  const byGit = {
    reached: (await box.tryGit(repo, ['ls-remote', 'origin'], { env })).status === 0,
    proxied: proxied(),
  };
  const connection = new Connection(new URL(target));
  connection.gitDir = box.path(repo);
  const failure = await connection.currentRefs().then(
    () => undefined,
    (error) => error,
  );
  // Its probes of the nodes must not run into the next case.
  await connection.refreshNodes();
  connection.close();
  expect({ reached: !failure, proxied: proxied() }, `${settings} ${JSON.stringify(env)} ${failure}`).toEqual(
    byGit,
  );
  return { ...byGit, failure };
}

test('a certificate is trusted when Git trusts it', async () => {
  const trusts = async (settings, env?) => (await compare(url, settings, env)).reached;
  expect((await compare(url, '')).failure.message).toContain('http.sslCAInfo');
  expect(await trusts('[http]\nsslCAInfo = ~/ca.pem')).toBe(true);
  expect(await trusts(`[http]\nsslCAPath = ${box.path('authorities')}`)).toBe(true);
  expect(await trusts(`[http]\nsslCAPath = ${ca}\nsslCAInfo = ${ca}`)).toBe(true);
  expect(await trusts(`[http "${url}"]\nsslCAInfo = ${ca}\n[http]\nsslCAInfo = ~/stranger.pem`)).toBe(true);
  expect(await trusts(`[http "https://example.com"]\nsslVerify = false`)).toBe(false);
  expect(await trusts('[http]\nsslVerify = false')).toBe(true);
  expect(await trusts('', { GIT_SSL_NO_VERIFY: '1' })).toBe(true);
  expect(await trusts(`[http]\nsslCAInfo = ${ca}`, { GIT_SSL_CAINFO: box.path('stranger.pem') })).toBe(false);
  expect((await compare(url, '[http]\nsslCAInfo = ~/absent')).failure.message).toMatch(
    /absent.*http.sslCAInfo/,
  );
  const wrongName = url.replace('127.0.0.1', 'localhost');
  for (const way of ['', `proxy = ${proxy.url}`])
    expect((await compare(wrongName, `[http]\nsslCAInfo = ${ca}\n${way}`)).failure.message).toContain(
      'localhost',
    );
});

/** The agent alone, with the authority among the system's. */
async function connect(settings: string) {
  const connection = new Connection(new URL(url));
  connection.gitDir = box.path(await configured(url, settings, { SSL_CERT_FILE: ca }));
  return connection.currentRefs().finally(() => connection.refreshNodes().then(() => connection.close()));
}

test('a proxy may itself speak TLS, with an authority of its own', async () => {
  const secure = await startProxy(box, identity);
  const trusting = (file) => connect(`[http]\nproxy = ${secure.url}\nproxySSLCAInfo = ~/${file}`);
  await expect(trusting('stranger.pem')).rejects.toThrow(`the proxy ${secure.url} failed`);
  expect((await trusting('ca.pem')).refs.keys()).toContain('refs/heads/main');
  expect(secure.passed).toContain(`CONNECT ${members[0].host}`);
});

test("the system's authorities are trusted, and a pinned key is never ignored", async () => {
  expect((await connect('')).refs.keys()).toContain('refs/heads/main');
  await expect(connect('[http]\npinnedPubkey = sha256//AAAA')).rejects.toMatchObject({ code: 'UNSUPPORTED' });
});

test('a proxy is used when Git uses it', async () => {
  const proxied = async (settings, env?) => {
    const outcome = await compare(url, `[http]\nsslCAInfo = ${ca}\n${settings}`, env);
    expect(outcome.failure).toBeUndefined();
    return outcome.proxied;
  };
  expect(await proxied(`proxy = ${proxy.url.replace('http://', '')}`)).toBe(true);
  expect(await proxied(`proxy = ${proxy.url}\n[remote "origin"]\nproxy =`)).toBe(false);
  expect(await proxied(`[remote "origin"]\nproxy = ${proxy.url}`)).toBe(true);
  expect(await proxied(`[http "${url}"]\nproxy =`, { https_proxy: proxy.url })).toBe(false);
  expect(await proxied('', { HTTPS_PROXY: proxy.url, no_proxy: '0.1,10.0.0.0/8' })).toBe(true);
  expect(await proxied('', { all_proxy: proxy.url })).toBe(true);
  expect(await proxied('', { http_proxy: proxy.url })).toBe(false);
  expect(await proxied(`proxy = ${proxy.url}`, { NO_PROXY: 'example.com, 127.0.0.1' })).toBe(false);
});

test('over plain HTTP the proxy forwards discovery, and tunnels the WebSocket', async () => {
  const connection = new Connection(new URL(plain));
  connection.gitDir = box.path(await configured(plain, '', { http_proxy: proxy.url }));
  proxy.passed.length = 0;
  await connection.currentRefs().finally(() => connection.close());
  expect(proxy.passed).toEqual([`GET ${new URL(plain).host}`, `CONNECT ${new URL(plain).host}`]);
});

test("a proxy's password comes from its URL or a credential helper, and no error shows it", async () => {
  proxy.login = 'me:p@ss';
  onTestFinished(() => void (proxy.login = ''));
  const through = (login, more = '') =>
    compare(url, `[http]\nsslCAInfo = ${ca}\nproxy = ${proxy.url.replace('//', `//${login}@`)}\n${more}`);
  expect((await through('me:p%40ss')).reached).toBe(true);
  writeFileSync(box.path('.git-credentials'), `${proxy.url.replace('//', '//me:p%40ss@')}\n`);
  expect(
    (await through('me', `[credential]\nhelper = store --file=${box.path('.git-credentials')}`)).reached,
  ).toBe(true);
  const { failure } = await through('me:secret');
  expect(failure).toMatchObject({ code: 'FORBIDDEN', message: expect.stringContaining('the proxy') });
  expect(failure.message).not.toContain('secret');
});

test('closing a connection ends its wait for a silent proxy', async () => {
  const silent = Object.assign(await startProxy(box), { silent: true });
  const connection = new Connection(new URL(url));
  connection.gitDir = box.path(await configured(url, `[http]\nproxy = ${silent.url}`));
  const attempt = connection.connect();
  await expect.poll(() => silent.sockets.size).toBe(1);
  connection.close();
  await expect(attempt).rejects.toThrow();
  await expect.poll(() => silent.sockets.size, { timeout: 15_000 }).toBe(0);
});

test('a server gets the client certificate and the extra headers that Git sends', async () => {
  const seen = [];
  const options = { ...identity, ca: readFileSync(ca), requestCert: true };
  const server = createServer(options, ({ headers, socket }, response) => {
    seen.push({ name: socket.getPeerCertificate().subject.CN, a: headers['x-a'], b: headers['x-b'] });
    response.writeHead(404).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  const origin = `https://127.0.0.1:${server.address().port}`;
  const settings = [
    `[http]\nsslCAInfo = ${ca}\nsslCert = ~/client.pem\nsslKey = ~/client.key`,
    'extraHeader = X-B: dropped\nextraHeader =\nextraHeader = X-A: general',
    `[http "${origin}/team"]\nextraHeader = X-A: team\nextraHeader = X-B: kept`,
    `[http "${origin}"]\nextraHeader = X-A: less specific`,
    `[http "${origin}/other"]\nextraHeader = X-A: elsewhere`,
  ];
  await compare(`${origin}/team/project.git`, settings.join('\n'));
  // Git's request, the discovery and the WebSocket.
  expect(seen).toEqual(Array(3).fill({ name: 'client', a: 'general, team', b: 'kept' }));

  const repo = await configured(url, '[http]\nextraHeader = secret');
  await expect(readNetwork(new URL(url), new AbortController().signal, box.path(repo))).rejects.toThrow(
    'Name: value',
  );
});

test('behind a proxy and a private authority, the agent finds the second node and moves to it', async () => {
  const agent = new TestAgent(box);
  for (const [key, value] of [
    ['http.sslCAInfo', ca],
    ['http.proxy', proxy.url],
    [`url.${new URL(url).origin}/.insteadOf`, 'company:'],
  ])
    await box.git('.', 'config', '--global', key, value);
  // A flag for one command does not become the agent's.
  await box.gitBytes('.', ['dht', 'clone', 'company:team/project.git', 'work'], {
    env: { GIT_SSL_NO_VERIFY: '1' },
  });
  expect((await agent.call('info')).network).toEqual({});
  proxy.passed.length = 0;
  const nodes = async () => (await agent.call('health', { url })).repositories[0].nodes;
  await expect.poll(async () => (await nodes()).map(({ state }) => state)).toEqual(['up', 'up']);
  expect(await agent.dht('work', 'doctor')).toContain(`answers the agent, through ${proxy.url}`);

  await members[0].node.stop('SIGKILL');
  await agent.reaches('work', await push(members[1]));
  await (await agent.client()).stopAgent();
  proxy.passed.length = 0;
  await push(members[1]);
  expect(await agent.dht('work', 'prefetch')).toMatch(/prefetched|up to date/);
  expect(proxy.passed).toContain(`CONNECT ${members[1].host}`);
});

// The agent with a node's read-through cache, in front of a host that wants a password.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { gitServer } from '../../support/git-server.ts';
import { NodeProcess, startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';

async function cachedHost() {
  const box = sandbox();
  const [host, agent] = [await plainHost(box), new TestAgent(box)];
  const hostPrefix = `${new URL(host.url).origin}/`;
  const node = await startNodeProcess(box, '--upstream', `h=${hostPrefix}`, '--upstream-poll-seconds', '1');
  const configure = (key: string, value: string) => box.git('.', 'config', '--global', key, value);
  await configure('credential.helper', 'store');
  host.password = 'secret';
  /** Stores the host's password for these servers only. */
  const signIn = (...urls: string[]) =>
    writeFileSync(
      box.path('.git-credentials'),
      urls.map((url) => `http://me:secret@${new URL(url).host}\n`).join(''),
    );
  const [cachePrefix, cached] = [`${node.url}/h/`, `${node.url}/h/project.git`];
  return { box, host, agent, node, hostPrefix, cachePrefix, cached, configure, signIn };
}

test('a clone of the cache, and a clone that is registered via it, are subscribed through it', async () => {
  const { box, host, agent, cached, signIn } = await cachedHost();
  signIn(host.url, cached);
  expect(await agent.tryDht('.', 'clone', cached, 'one')).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('mirror or cache'),
  });
  await box.git('.', 'clone', '-q', host.url, 'two');
  expect(await agent.tryDht('two', 'register', '--via', cached)).toMatchObject({ status: 0, stderr: '' });
  expect(await agent.dht('two', 'doctor')).not.toMatch(/^(warning|problem)/m);
  const id = await host.push({ a: '1' });
  for (const clone of ['one', 'two']) {
    await agent.reaches(clone, id);
    const { url, via, state, warnings } = await agent.remote(clone);
    expect([url.replace(/(\.git)?$/, '.git'), via, state, warnings]).toEqual([
      host.url,
      cached,
      'live',
      undefined,
    ]);
  }
});

test('with insteadOf the remote keeps its URL, is subscribed through the cache, and pushes by HTTP', async () => {
  const { box, host, agent, hostPrefix, cachePrefix, cached, configure, signIn } = await cachedHost();
  signIn(cached);
  await configure(`url.${cachePrefix}.insteadOf`, hostPrefix);
  await agent.dht('.', 'clone', host.url, 'work');
  expect(await box.git('work', 'config', '--get-regexp', 'remote.origin.(url|dhtvia)')).toBe(
    `remote.origin.url ${host.url}`,
  );
  await agent.reaches('work', await host.push({ a: '1' }));
  expect(await agent.remote('work')).toMatchObject({ url: cached, state: 'live' });
  expect((await agent.remote('work')).plain).toBeUndefined();

  await box.git('work', 'pull', '-q');
  for (const push of [
    ['dht', 'push'],
    ['push', `dht::${cached}`],
  ]) {
    const id = await box.commit('work', { a: push[1] });
    const { status, stderr } = await box.tryGit('work', [...push, '-v']);
    expect([status, stderr]).toEqual([0, expect.stringContaining('forwards only pushes over HTTP')]);
    expect(await box.git(HOSTED, 'rev-parse', 'main')).toBe(id);
  }
});

test("a configured cache is used with the host's login, for a clone and for an SSH remote", async () => {
  const { box, host, agent, hostPrefix, cachePrefix, cached, configure, signIn } = await cachedHost();
  signIn(host.url);
  await configure(`dht.${hostPrefix}.cache`, cachePrefix);
  await configure('dht.git@127.0.0.1:.cache', cachePrefix);
  // No command of this test may start ssh.
  await configure('core.sshCommand', 'false');
  const disclosure = `The cache gets to see your login for ${new URL(host.url).host}.`;
  expect((await agent.tryDht('.', 'clone', host.url, 'one')).stderr).toContain(disclosure);
  await box.git('.', 'clone', '-q', host.url, 'two');
  await agent.dht('two', 'register', '--no-cache');
  expect((await agent.remote('two')).via).toBeUndefined();
  await box.git('two', 'remote', 'set-url', 'origin', 'git@127.0.0.1:project.git');
  expect((await agent.tryDht('two', 'register')).stderr).toContain(disclosure);
  const id = await host.push({ a: '1' });
  for (const clone of ['one', 'two']) {
    await agent.reaches(clone, id);
    expect(await agent.remote(clone)).toMatchObject({ via: cached, state: 'live' });
  }
  expect(readFileSync(box.path('.git-credentials'), 'utf8')).not.toContain(new URL(cached).host);
});

test("the host's login goes to no cache that a repository names, through no proxy, and follows no redirect", async () => {
  const box = sandbox();
  const [host, agent] = [await plainHost(box), new TestAgent(box)];
  const logins: string[] = [];
  let redirect = '';
  const serve = (name: string) =>
    gitServer(box, ({ headers, url }, response) => {
      if (headers.authorization) logins.push(name);
      if (name === 'cache' && headers.authorization && redirect)
        return response.writeHead(302, { location: redirect + url }).end();
      return response.writeHead(401, { 'www-authenticate': 'Basic realm="Git DHT"' }).end();
    });
  const [cache, other] = [await serve('cache'), await serve('other')];
  await box.git('.', 'clone', '-q', host.url.replace('//', '//me:secret@'), 'work');
  const setting = [`dht.${new URL(host.url).origin}/.cache`, `${cache}/h/`];
  await box.git('work', 'config', ...setting);
  expect((await agent.tryDht('work', 'register', '--via', `${cache}/h/project.git`)).status).toBe(1);
  await box.git('.', 'config', '--global', ...setting);
  await box.git('work', 'config', `http.${cache}.proxy`, other);
  await agent.dht('work', 'register');
  expect(logins).toEqual([]);

  await box.git('work', 'config', '--unset', `http.${cache}.proxy`);
  redirect = other;
  const { status, stderr } = await agent.tryDht('work', 'register');
  expect([status, stderr]).toEqual([
    0,
    expect.stringContaining('origin is not prefetched through the cache'),
  ]);
  expect(logins).toEqual(['cache']);
  expect(await agent.remote('work')).toMatchObject({ state: 'live', plain: true });
});

test("the host's login does not go to a node that the cache lists, even if the agent knows that node", async () => {
  const { box, host, agent, hostPrefix, node, cachePrefix, cached, configure, signIn } = await cachedHost();
  let overheard = '';
  const relay = createServer((client) => {
    const server = connect(Number(new URL(node.url).port), '127.0.0.1').on('error', () => client.destroy());
    client.on('data', (data) => (overheard += data)).on('error', () => server.destroy());
    client.pipe(server).pipe(client);
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => relay.close());
  const origin = `http://127.0.0.1:${relay.address().port}`;
  await node.stop();
  const advertising = new NodeProcess(box, undefined, [
    '--upstream',
    `h=${hostPrefix}`,
    '--advertise',
    origin,
  ]);
  await Object.assign(advertising, { url: node.url }).start();
  await box.git('source', 'push', '-q', node.repo(), 'main');
  await agent.call('health', { url: node.repo() });
  await expect.poll(() => overheard).toMatch(/upgrade: websocket/i);

  signIn(host.url);
  await configure(`dht.${hostPrefix}.cache`, cachePrefix);
  await agent.dht('.', 'clone', '-q', host.url, 'work');
  expect(await agent.remote('work')).toMatchObject({ via: cached, state: 'live' });
  expect(overheard).not.toContain(btoa('me:secret'));

  // A login for the cache's own URL goes to its nodes, as for any cluster.
  await agent.dht('work', 'unregister');
  await configure(`dht.${hostPrefix}.cache`, '');
  signIn(cached);
  await agent.dht('work', 'register', '--via', cached.replace(/\.git$/, ''));
  await expect.poll(() => overheard).toContain(btoa('me:secret'));
});

test('a cache whose host is down makes the remote offline, not missing', async () => {
  const { box, host, agent, cached, signIn } = await cachedHost();
  signIn(cached);
  await box.git('.', 'clone', '-q', cached, 'work');
  await agent.dht('work', 'register');
  host.status = 503;
  await expect.poll(() => agent.remote('work')).toMatchObject({ state: 'offline' });
  host.status = 0;
  await agent.reaches('work', await host.push({ a: '1' }));
});

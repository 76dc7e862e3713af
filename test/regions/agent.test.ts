// The agent among regions that are 80 ms apart: silent partitions, and nodes that it finds by multicast.
import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { TestAuthority } from '../support/federation-certificates.ts';
import { NodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { RegionNetwork } from './network.ts';

/** The root and home is eu, whose URL the user has. The user is in us. */
async function setUp() {
  const box = sandbox();
  const network = await RegionNetwork.start(box, ['eu', 'us', 'asia']);
  const authority = new TestAuthority('eu');
  async function serve(region: string, ...flags: string[]) {
    const host = network.host(region);
    const { address } = host;
    const { path } = authority.write(box.path(`${region}.pem`), region);
    const node = new NodeProcess(box, box.path(region), [
      ...['--listen', `${address}:7000`, '--advertise', `http://${address}:7000`],
      ...['--peer-cert', path, '--peer-listen', `${address}:7001`, ...flags],
    ]);
    node.launcher = host.launcher;
    return node.start();
  }
  const created = await box.run('.', 'git-dht-node', [
    'token',
    'create',
    '--data',
    box.path('eu'),
    'User',
    'admin:*',
  ]);
  const token = created.stdout.trim();
  const eu = await serve('eu');
  writeFileSync(box.path('.git-credentials'), `${eu.url.replace('//', `//x:${token}@`)}\n`);
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  await box.git('.', 'init', '-q', 'source');
  async function push() {
    const id = await box.commit('source', {});
    await network.host('eu').box.git('source', 'push', '-q', eu.repo(), 'main');
    return id;
  }
  await push();
  const laptop = await network.addHost('us');
  const agent = new TestAgent(laptop.box);
  const path = async () => (await agent.call('health', { url: eu.repo() })).repositories[0].path;
  const usesRegion = (region: string) =>
    expect.poll(async () => (await path())?.region, { timeout: 60_000 }).toBe(region);
  return { box, network, authority, serve, eu, push, agent, path, usesRegion, token };
}

test('the agent uses its own region, goes round a partition, says why when it cannot, and returns', async () => {
  const { network, serve, eu, push, agent, usesRegion } = await setUp();
  await Promise.all(['us', 'asia'].map((region) => serve(region, '--seed', eu.peerAddress)));
  await agent.dht('.', 'clone', eu.repo(), 'work');
  await usesRegion('us');
  await agent.reaches('work', await push());

  // Neither the agent nor its region reaches the home, but asia does.
  const healHome = await network.cut('us', ['eu']);
  await agent.reaches('work', await push());
  const healAsia = await network.cut('us', ['asia']);
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ state: 'offline', reason: 'home-unreachable' });

  await healHome();
  await healAsia();
  const id = await push();
  await expect
    .poll(async () => Object.values(await agent.prefetched('work')), { timeout: 60_000 })
    .toContain(id);
  await usesRegion('us');
});

test('with the URL out of reach, the agent finds a node on its LAN, and an impostor there gets no token', async () => {
  const { box, network, authority, serve, eu, push, agent, path, usesRegion, token } = await setUp();
  await agent.dht('.', 'clone', eu.repo(), 'work');
  await usesRegion('eu');
  await agent.dht('.', 'agent', 'stop');

  // The office's node starts only now, so no list that the agent has seen names it.
  const us = await serve('us', '--seed', eu.peerAddress, '--lan', '--replica-stale-seconds', '600');
  const id = await push();
  const { box: office } = network.host('us');
  const place = ['dht', 'repo', 'place', eu.repo(), 'us'];
  await expect
    .poll(async () => (await office.tryGit('.', place, { env: { GIT_DHT_HOME: box.path('admin') } })).status)
    .toBe(0);
  await network.cut('us');
  const host = await network.addHost('us');
  const log = box.path('impostor.log');
  writeFileSync(log, '');
  const args = [host.address, us.url, Buffer.from(authority.publicKey).toString('hex'), log];
  const impostor = spawn(
    ...host.command(process.execPath, [join(import.meta.dirname, 'lan-impostor.js'), ...args]),
    { stdio: 'ignore' },
  );
  box.defer(() => impostor.kill());
  await expect.poll(() => readFileSync(log, 'utf8')).toContain('ready');

  await box.git('.', 'config', '--global', 'dht.lanDiscovery', 'true');
  await agent.dht('.', 'agent', 'start');
  await agent.reaches('work', id);
  expect(await path()).toMatchObject({ region: 'us', lan: true });
  const seen = readFileSync(log, 'utf8');
  expect(seen).toContain('/-/identity');
  expect(seen).not.toMatch(/authorization/i);
  expect(seen).not.toContain(btoa(`x:${token}`));
});

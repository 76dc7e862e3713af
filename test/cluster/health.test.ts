import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { wireClient } from '../support/wire-client.ts';
import { cluster } from './cluster.ts';
import { osd } from './osds.ts';
import { freePort, startServer } from './servers.ts';

/** Ceph's manager with its Prometheus module. Returns the URL of the metrics. */
async function startManager(box) {
  const env = inject('cephEnv');
  const port = await freePort();
  const ceph = async (command: string) =>
    expect(await box.run('.', 'ceph', command.split(' '), { env })).toMatchObject({ status: 0 });
  const settings = { server_addr: '127.0.0.1', server_port: port, scrape_interval: 1 };
  for (const [name, value] of Object.entries(settings))
    await ceph(`config set mgr mgr/prometheus/${name} ${value} --force`);
  await ceph('mgr module enable prometheus --force');
  mkdirSync(join(dirname(env.CEPH_CONF), 'mgr'), { recursive: true });
  const manager = await startServer('ceph-mgr', ['-f', '-i', 'a'], box.path('manager.log'), env);
  box.defer(() => manager.kill());
  return `http://127.0.0.1:${port}/metrics`;
}

test("health shows each node, etcd's leader and Ceph's OSDs as they fail, and garbage is collected", async () => {
  const { box, etcd, flags } = await cluster();
  const extra = ['--ceph-metrics', await startManager(box), '--advertise', 'http://127.0.0.1:0'];
  const nodes = await Promise.all(
    ['a', 'b', 'c'].map((name) => new NodeProcess(box, box.path(name), [...flags, ...extra]).start()),
  );
  await box.git('.', 'init', '-q', 'source');
  await box.commit('source', { secret: 'a password' });
  await box.git('source', 'push', '-q', nodes[0].repo(), 'main');
  await box.git('source', 'commit', '-q', '--amend', '-m', 'amended');
  await box.git('source', 'push', '-qf', nodes[1].repo(), 'main');
  const client = await wireClient(box, nodes[2].repo());
  expect((await client.ask({ gc: { purge: ['refs/*'] } })).gc.objects).toBe(1);
  expect((await client.ask({ scrub: {} })).scrub.problems).toEqual([]);

  const agent = new TestAgent(box);
  const health = async () => (await agent.call('health', { url: nodes[0].repo() })).repositories[0];
  const patiently = { timeout: 120_000, interval: 1000 };
  const disks = async () => (await health()).chunks?.disks;
  await expect.poll(disks, patiently).toEqual({ up: 3, total: 3, degradedObjects: 0 });
  await expect
    .poll(async () => (await health()).nodes.filter(({ lag }) => lag === 0).length)
    .toBeGreaterThan(1);
  const roles = async () => (await health()).metadata?.members?.map(({ role }) => role) ?? [];
  const leader = (await roles()).indexOf('leader');
  await etcd.servers[leader].kill();
  await expect.poll(async () => (await roles()).sort(), patiently).toEqual(['down', 'follower', 'leader']);

  await osd(1, 'kill');
  box.defer(() => osd(1, 'start'));
  await expect.poll(async () => (await disks())?.degradedObjects, patiently).toBeGreaterThan(0);
  const report = await agent.dht('.', 'health', nodes[0].repo());
  expect(report).toMatch(
    /1 of its 3 OSDs is down[^]*member .*: leader[^]*2 of 3 OSDs up, \d+ copies missing/,
  );
  expect(report.match(/^ +node .*: up/gm)).toHaveLength(3);
});

import { expect, test } from 'vitest';
import { measureHealth, readHealth } from '../../../agent/inspect/health.ts';
import { Connection } from '../../../agent/remote/connection.ts';
import { wire } from '../../../shared/rpc/messages.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { plainProject, project } from './project.ts';

test('it shows the node and both stores, and a node that is down is a result', async () => {
  const { box, node, agent, url } = await project();
  const plain = await new FaultyNode(box, 'source').start();
  plain.capability = 'agent=git';
  await box.git('source', 'remote', 'add', 'plain', plain.url);
  const lines = (await agent.dht('source', 'health')).split('\n');
  expect(lines).toEqual([
    expect.stringMatching(/project\.git: healthy, at version \d+$/),
    expect.stringMatching(/node .+: up, in use, .* ms, up to date, cache .* of .*iB$/),
    expect.stringMatching(/metadata store \(lmdb\): read in .* ms, one copy, not replicated$/),
    expect.stringMatching(/chunk store \(files\): read in .* ms, one copy, not replicated$/),
  ]);
  expect(await agent.dht('.', 'health', node.repo('team/none'))).toMatch(
    /degraded\n +The cluster has no such repository/,
  );
  expect(await agent.dht('source', 'health', 'plain')).toMatch(/not a Git DHT cluster/);
  expect(await agent.dht('.', 'health')).toMatch(/Give a URL/);

  await node.stop('SIGKILL');
  expect(JSON.parse(await agent.dht('.', 'health', '--json', url)).repositories).toMatchObject([
    {
      url,
      state: 'down',
      problems: [expect.stringMatching(/^The node is down/)],
      nodes: [{ state: 'down', inUse: false }],
    },
  ]);
});

test("it measures a second node's lag, and names a store that fails", async () => {
  const box = sandbox();
  const [first, second] = [await watchedNode(box), await watchedNode(box)];
  const agent = new TestAgent(box);
  await box.git('.', 'init', '-q', 'source');
  const push = async () => {
    await box.commit('source', {});
    await box.git('source', 'push', '-q', `${first.url}/team/project.git`, 'main');
  };
  const health = async () =>
    (await agent.call('health', { url: `${second.url}/team/project.git` })).repositories[0];
  await push();
  await health();
  await push();
  await push();
  expect((await health()).nodes).toMatchObject([{ lag: 2 }, { inUse: false }]);
  expect((await health()).nodes).toMatchObject([{ lag: 0 }, { inUse: false }]);

  second.intercept['chunks.get'] = () => Promise.reject(new Error('the disk is gone'));
  expect(await health()).toMatchObject({
    state: 'degraded',
    problems: [expect.stringMatching(/cannot read its chunk store.*the disk is gone/)],
  });
});

test('a watcher hears of pushes, and of the node going and coming back', async () => {
  const { box, node, agent, push } = await project();
  const client = await agent.client();
  let report;
  client.onEvent((event) => event.type === 'health' && (report = event.repository));
  const aborter = new AbortController();
  const watching = client.call('watchHealth', { path: box.path('source') }, { signal: aborter.signal });
  await expect.poll(() => report?.state).toBe('healthy');
  const { version } = report;
  await push();
  await expect.poll(() => report.version).toBe(version + 1);
  await node.stop('SIGKILL');
  await expect.poll(() => report.state).toBe('down');
  await node.start();
  await expect.poll(() => report.state).toBe('healthy');
  aborter.abort();
  await watching;
});

test("a slow store is not counted as the network's latency", () => {
  const health = {
    cursor: { version: 1 },
    nodes: [{ answering: true }],
    metadata: { latencyMs: 3000 },
    chunks: { latencyMs: 20 },
  };
  const received = wire.Health.decode(wire.Health.encode(health).finish());
  expect(readHealth('http://host/a.git', received, 3100)).toMatchObject({
    nodes: [{ latencyMs: 80, lag: undefined }],
    problems: ['The metadata store is slow: a read took 3.0 s.'],
  });
});

test("a node's latency is sampled by the pings of an idle connection, and its lag by each measurement", async () => {
  const { box, url } = await project();
  const connection = new Connection(new URL(url), 20);
  box.defer(() => connection.close());
  await connection.connect();
  const measure = async () => (await measureHealth(connection, new AbortController().signal)).nodes[0];
  await expect.poll(() => connection.route?.roundTrips?.length).toBe(60);
  const { latencySamples, lagSamples } = await measure();
  expect(latencySamples).toHaveLength(60);
  expect(latencySamples).toEqual(latencySamples.toSorted((a, b) => a.at - b.at));
  expect(lagSamples).toMatchObject([{ value: 0 }]);
  expect((await measure()).lagSamples).toMatchObject([{ value: 0 }, { value: 0 }]);
});

test('each poll of a plain remote is a sample, and one that fails has no value', async () => {
  const { host, call, registered } = await plainProject();
  await registered();
  host.status = 500;
  expect((await call('prefetch')).failures).toHaveLength(1);
  host.status = 0;
  const { latencySamples } = (await call('health')).repositories[0].plain;
  expect(latencySamples.map(({ value }) => (value > 0 ? 'answer' : 'none')).join()).toMatch(
    /^(answer,)+(none,)+answer/,
  );
});

import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DhtError } from '../../../shared/errors.ts';
import { TestAgent } from '../../support/agent.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { MIB, severalNodes } from './several-nodes.ts';

test.each(['SIGKILL', 'SIGSTOP'])(
  'after %s of its node the agent prefetches from another',
  async (signal) => {
    const { agent, push, health, inUse, registered, strike } = await severalNodes(2);
    await registered();
    const victim = await inUse();
    await strike(victim, signal);
    await agent.reaches('work', await push());
    expect((await agent.remote('work')).lastFailure).toBeUndefined();

    const { state, problems, nodes } = await health();
    expect(state).toBe('degraded');
    expect(problems).toEqual([
      expect.stringMatching(/^The node .* is down or out of reach \(.*127\.0\.0\.1/),
    ]);
    expect(nodes.find(({ address }) => address === victim.origin)).toMatchObject({
      state: 'down',
      inUse: false,
    });
    expect(nodes.find(({ address }) => address !== victim.origin)).toMatchObject({
      state: 'up',
      inUse: true,
    });

    if (signal === 'SIGSTOP') process.kill(victim.node.pid, 'SIGCONT');
    else await victim.node.start();
    await expect.poll(async () => (await health()).state, { interval: 500 }).toBe('healthy');
    expect((await health()).nodes.map(({ latencyMs }) => latencyMs > 0)).toEqual([true, true]);
  },
);

test('a prefetch goes on elsewhere when its node is black-holed halfway', async () => {
  const { agent, push, inUse, registered, held } = await severalNodes(2);
  await registered();
  await inUse();
  const { member, work } = await held(1, () => push(3));
  member.valve.blackHole();
  await agent.reaches('work', await work);
  expect((await agent.remote('work')).lastFailure).toBeUndefined();
  await expect.poll(() => agent.litter('work')).toEqual([]);
});

test('git fetch over dht:: outlives its node, though the repository is repacked meanwhile', async () => {
  const { box, agent, members, url, push, inUse, strike, held } = await severalNodes(2);
  await box.git('.', 'clone', '-q', `dht::${url}`, 'work');
  await push(6);
  const id = await push(6);
  await inUse();
  const { member, work } = await held(10, () => box.git('work', 'fetch', '-q'));
  await agent.dht('.', 'repo', 'repack', members.find((other) => other !== member).node.repo());
  await strike(member, 'SIGKILL');
  await work;
  expect(await box.git('work', 'rev-parse', 'origin/main')).toBe(id);
  await box.git('work', 'fsck', '--full');
  expect(agent.litter('work')).toEqual([]);
  expect(members.find((other) => other !== member).valve.passed).toBeGreaterThan(12 * MIB);
});

test.each([
  ['a plain fetch', false],
  ['a cached pack', true],
])('a clone from %s outlives its node', async (_, cached) => {
  const { box, agent, members, url, push, inUse, strike, held } = await severalNodes(2);
  let id;
  for (let count = 0; count < 6; count++) id = await push(1);
  if (cached) await agent.dht('.', 'repo', 'repack', url);
  await inUse();
  const { member, work } = await held(1.5, () => agent.dht('.', 'clone', '--bare', url, 'copy'));
  await strike(member, 'SIGKILL');
  await work;
  expect(await box.git('copy', 'rev-parse', 'main')).toBe(id);
  await box.git('copy', 'fsck', '--full');
  expect(readdirSync(box.path('copy/objects'), { recursive: true }).join()).not.toMatch(/tmp_|keep/);
  expect(members.find((other) => other !== member).valve.passed).toBeGreaterThan(4 * MIB);
});

test('the agent leaves a node that is draining', async () => {
  const { box, agent, url, push, inUse, registered, held } = await severalNodes(2);
  await push(24);
  await registered();
  const leaving = await inUse();
  // A clone by stock git that cannot finish keeps the node from stopping.
  const { work } = await held(1, () => box.tryGit('.', ['clone', '--bare', leaving.valve.url, 'slow']));
  leaving.valve.holdStuck();
  leaving.alive = false;
  process.kill(leaving.node.pid, 'SIGTERM');
  await expect.poll(async () => (await fetch(`${leaving.node.url}/-/ready`)).status).toBe(503);
  await expect.poll(inUse).not.toBe(leaving);
  await agent.reaches('work', await push());
  await box.git('work', 'ls-remote', `dht::${url}`);
  expect((await agent.remote('work')).lastFailure).toBeUndefined();
  leaving.valve.drop();
  await work;
});

test('the agent leaves a node that is cut off from its stores, and says why when all are', async () => {
  const box = sandbox();
  const options = { advertise: new URL('http://127.0.0.1:0') };
  const nodes = [await watchedNode(box, options), await watchedNode(box, options)];
  const agent = new TestAgent(box);
  const url = nodes[0].repo;
  const cutOff = ({ intercept }) =>
    (intercept['meta.get'] = () => Promise.reject(new DhtError('UNAVAILABLE', 'the store is out of reach')));
  const push = async ({ repo }) => {
    const id = await box.commit('source', {});
    await box.git('source', 'push', '-q', repo, 'main');
    return id;
  };
  await box.git('.', 'init', '-q', 'source');
  await push(nodes[0]);
  await agent.dht('.', 'clone', url, 'work');
  const [report] = (await agent.call('health', { url })).repositories;
  if (report.nodes.find(({ inUse }) => inUse).address !== nodes[0].url) nodes.reverse();

  cutOff(nodes[0]);
  await agent.reaches('work', await push(nodes[1]));
  expect((await agent.remote('work')).lastFailure).toBeUndefined();

  cutOff(nodes[1]);
  expect((await agent.tryDht('work', 'prefetch')).stderr).toContain('the store is out of reach');
  for (const { intercept } of nodes) delete intercept['meta.get'];
  await agent.reaches('work', await push(nodes[0]));
});

test('a link that is slow to every node drops none of them', async () => {
  const { box, agent, members, push, inUse, registered } = await severalNodes(2);
  await registered();
  await inUse();
  for (const { valve } of members) valve.delayMs = 2500;
  await agent.reaches('work', await push());
  expect(readFileSync(box.path('agent-home/agent.log'), 'utf8')).not.toContain('is down');
});

test('a push is not repeated once its node may have applied it', async () => {
  const { box, agent, members, inUse, registered, strike } = await severalNodes(2);
  await registered();
  const victim = await inUse();
  const id = await box.commit('work', { mine: 'mine' });
  victim.valve.muteAtRequest();
  const pushing = agent.tryDht('work', 'push');
  await expect.poll(() => victim.served('push')).toBe(1);
  await strike(victim, 'SIGKILL');
  expect(await pushing).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('may have been applied'),
  });
  await agent.reaches('work', id);
  expect(members.map(({ served }) => served('push')).sort()).toEqual([0, 1]);
});

test('a push that its node cannot have had whole goes to another', async () => {
  const { box, agent, members, inUse, registered, strike } = await severalNodes(2);
  await registered();
  const victim = await inUse();
  const id = await box.commit('work', { mine: noise('mine', 12 * MIB) });
  victim.valve.muteAtRequest();
  const pushing = agent.tryDht('work', 'push');
  await expect.poll(() => victim.valve.received).toBeGreaterThan(MIB);
  await strike(victim, 'SIGKILL');
  expect((await pushing).status).toBe(0);
  const other = members.find((member) => member !== victim);
  expect(await box.git('.', 'ls-remote', other.node.repo(), 'main')).toContain(id);
});

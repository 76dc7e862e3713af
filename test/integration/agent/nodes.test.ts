import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Connection } from '../../../agent/remote/connection.ts';
import { severalNodes } from './several-nodes.ts';

test('an agent starts from its cache when the host is dead, and from the host when the cache is damaged', async () => {
  const { box, agent, members, url, push, inUse, registered, strike } = await severalNodes(2);
  await registered();
  await inUse();
  await agent.dht('.', 'agent', 'stop');
  await strike(members[0], 'SIGKILL');
  const id = await push();
  await agent.dht('.', 'agent', 'start');
  await agent.reaches('work', id);
  await box.git('.', 'clone', '-q', `dht::${url}`, 'second');

  await agent.dht('.', 'agent', 'stop');
  const folder = join(agent.home, 'nodes/v1');
  for (const file of readdirSync(folder)) writeFileSync(join(folder, file), '{"nodes":[nul');
  await members[0].node.start();
  await agent.dht('.', 'agent', 'start');
  await agent.reaches('work', await push());
});

test('when no node can be reached, the failure keeps the reason and data of the host', async () => {
  const { agent, members, url, inUse, registered, strike } = await severalNodes(2);
  await registered();
  await inUse();
  await agent.dht('.', 'agent', 'stop');
  for (const member of members) await strike(member, 'SIGKILL');
  await agent.dht('.', 'agent', 'start');
  await expect(agent.call('downloadPack', { url })).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    reason: 'unreachable',
    data: { url },
    message: expect.stringContaining('no other node of the cluster'),
  });
});

test("the token is the remote's, and an impostor at a dead node's address never sees it", async () => {
  const { box, agent, members, url, push, health, inUse, registered, strike } = await severalNodes(3);
  const [seed, victim, last] = members;
  const created = await box.run('.', 'git-dht-node', [
    ...['token', 'create', '--data', seed.node.data, 'Holder', 'admin:*'],
  ]);
  const token = created.stdout.trim();
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  const hosts = [seed.origin, last.node.url].map((origin) => origin.replace('//', `//x:${token}@`));
  writeFileSync(box.path('.git-credentials'), `${hosts.join('\n')}\n`);
  await registered();
  await inUse();
  await agent.dht('.', 'agent', 'stop');
  await strike(victim, 'SIGKILL');

  // It passes each challenge on to a real node, which is the best that it can do.
  const seen = [];
  const impostor = createServer(async (request, response) => {
    seen.push({ path: request.url, headers: request.rawHeaders.join() });
    response.end(Buffer.from(await (await fetch(last.node.url + request.url)).arrayBuffer()));
  });
  await once(impostor.listen(new URL(victim.node.url).port, '127.0.0.1'), 'listening');
  box.defer(() => impostor.close().closeAllConnections());
  await strike(seed, 'SIGKILL');
  last.valve.blackHole();
  await agent.dht('.', 'agent', 'start');
  await expect.poll(() => seen.length).toBeGreaterThan(0);
  last.valve.restore();

  await agent.reaches('work', await push());
  expect((await health()).problems.join()).toContain('is not the node that the cluster lists');
  expect(
    seen.filter(({ path, headers }) => !path.startsWith('/-/identity') || /authorization/i.test(headers)),
  ).toEqual([]);
  expect(await box.git('work', 'ls-remote', `dht::${url}`, 'main')).toMatch(/refs\/heads\/main/);
});

test('without advertised addresses the agent uses only its URL', async () => {
  const { agent, members, push, health, registered, strike } = await severalNodes(2, { advertise: false });
  await registered();
  await agent.reaches('work', await push());
  expect((await health()).nodes).toHaveLength(2);
  await strike(members[0], 'SIGKILL');
  await expect.poll(async () => (await agent.remote('work')).state).toBe('offline');
  expect(members.map(({ served }) => served('fetch') > 0)).toEqual([true, false]);
});

test('fetches take turns among the warm nodes, and go to a near cold one before a far warm one', async () => {
  const { box, members, url, warm, first } = await severalNodes(3);
  const [one, two] = await warm();
  const cold = members.find((member) => member !== one && member !== two);

  /** How many of six fetches each node serves, once the connection has settled. */
  async function shares(expected: number[]) {
    const connection = new Connection(new URL(url));
    box.defer(() => connection.close());
    await connection.connect();
    await connection.refreshNodes();
    const request = { fetch: { wants: [Buffer.from(first, 'hex')], done: true } };
    const round = async () => {
      const counts = () => [one, two, cold].map(({ served }) => served('fetch'));
      const before = counts();
      for (let count = 0; count < 6; count++)
        for await (const item of await connection.open(request)) void item;
      return counts().map((count, at) => count - before[at]);
    };
    await expect.poll(round).toEqual(expected);
  }

  // Equal delays drown the noise of a busy machine.
  for (const { valve } of members) valve.delayMs = 100;
  await shares([3, 3, 0]);
  one.valve.delayMs = two.valve.delayMs = 300;
  cold.valve.delayMs = 0;
  await shares([0, 0, 6]);
});

import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { toOrigin } from '../../../shared/identity/address.ts';
import { checkProof, identityPath, newChallenge } from '../../../shared/identity/proof.ts';
import { warmNodes } from '../../../shared/identity/rendezvous.ts';
import { TestAgent } from '../../support/agent.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

const listed = async (client) => (await client.ask({ nodes: {} })).nodes.nodes;

test('a node keeps its identity, proves it for its own address, and is listed until it stops or dies', async () => {
  const { box, client, node } = await published();
  const other = await startNodeProcess(box, '--advertise', 'http://127.0.0.1:0', '--region', 'north');
  const find = async () => (await listed(client)).find(({ answering }) => !answering);
  const entry = await find();
  expect(entry).toMatchObject({ region: 'north', locator: expect.stringMatching(/^Qm\w{44}$/) });
  expect(toOrigin(entry.address).origin).toBe(other.url);
  const own = (await listed(client)).find(({ answering }) => answering);
  expect(own.address).toBe('');

  const challenge = newChallenge();
  const proof = Buffer.from(await (await fetch(other.url + identityPath(challenge))).arrayBuffer());
  checkProof(proof, challenge, entry);
  for (const [body, asked, expected] of [
    [proof, newChallenge(), entry],
    [proof, challenge, { ...entry, address: '/ip4/127.0.0.1/tcp/1/http' }],
    [proof, challenge, { ...entry, locator: own.locator }],
    [proof.subarray(1), challenge, entry],
  ])
    expect(() => checkProof(body, asked, expected)).toThrow('not the node');

  await other.stop();
  expect(await find()).toBeUndefined();
  await other.start();
  expect((await find()).locator).toBe(entry.locator);

  const agent = new TestAgent(box);
  await box.git('.', 'ls-remote', other.repo());
  const health = async () => (await agent.call('health', { url: node.repo })).repositories[0];
  const reported = async () => (await health()).nodes.find(({ locator }) => locator === entry.locator);
  await expect.poll(reported).toMatchObject({ state: 'up', lag: 0, region: 'north', address: other.url });
  await other.stop('SIGKILL');
  await expect.poll(find, { timeout: 60_000 }).toBeUndefined();
  expect(await reported()).toMatchObject({ state: 'down' });
  expect((await health()).problems).toEqual([expect.stringContaining('is down')]);
});

test('a damaged key and a useless address are refused with the way out', async () => {
  const box = sandbox();
  const node = await startNodeProcess(box);
  await node.stop();
  const key = box.path(`node-data/identity/${readdirSync(box.path('node-data/identity'))[0]}`);
  expect(statSync(key).mode & 0o077).toBe(0);
  writeFileSync(key, 'junk');
  await expect(node.start()).rejects.toThrow('delete the file');
  for (const url of ['host:1', 'http://0.0.0.0:1', 'http://host/path', 'https://me:secret@host']) {
    const { status, stderr } = await box.run('.', 'git-dht-node', ['serve', '--advertise', url]);
    expect([status, stderr]).toEqual([1, expect.stringMatching(/Use an? /)]);
  }
});

test('the nodes that rendezvous hashing picks have a push before it is asked for, and the others do not', async () => {
  const { box, client } = await published({ region: 'south' });
  const nodes = [];
  for (let count = 0; count < 3; count++) nodes.push(await watchedNode(box, { warming: true }));
  const warm = warmNodes(await listed(client), 'team/project').map(({ name }) => name.split(':')[1]);
  const id = await box.commit('a', { new: 'text' });
  await box.git('a', 'push', '-q', 'origin', 'main');

  const blobsRead = (node) => node.calls.filter(({ name }) => name === 'chunks.get');
  const reads = [];
  for (const node of nodes) {
    const isWarm = warm.includes(new URL(node.url).port);
    const chunks = () => blobsRead(node).filter(({ args }) => args[0].endsWith('.chunk')).length;
    if (isWarm) await expect.poll(chunks).toBe(2);
    const reader = await wireClient(box, node.repo);
    const counts = await node.count(() => reader.fetch([id]));
    reads.push([isWarm, 'chunks.get' in counts]);
  }
  expect(reads.sort()).toEqual([
    [false, true],
    [true, false],
    [true, false],
  ]);
});

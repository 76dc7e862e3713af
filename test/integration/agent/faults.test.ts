import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cloneRepository } from '../../../agent/client/index.ts';
import { pathKey } from '../../../agent/client/paths.ts';
import { Connection } from '../../../agent/remote/connection.ts';
import { newExchange } from '../../../agent/transfer/exchange.ts';
import { fetchPack } from '../../../agent/transfer/fetch-pack.ts';
import { Quarantine } from '../../../agent/git/quarantine.ts';
import { Repository } from '../../../agent/git/repository.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { sandbox } from '../../support/sandbox.ts';

async function setUp() {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'source');
  const first = await box.commit('source', { a: '1' });
  const node = await new FaultyNode(box, 'source').start();
  const agent = new TestAgent(box);
  const push = async () => {
    const id = await box.commit('source', { a: String(Math.random()) });
    await node.announce();
    return id;
  };
  const clone = async () => {
    await agent.dht('.', 'clone', node.url, 'work');
    await agent.reaches('work', first);
  };
  return { box, node, agent, first, push, clone };
}

const stall = async (call, pack) => {
  await call.write(pack.subarray(0, 40));
  await once(call.signal, 'abort');
};
const whole = (call, pack) => call.write(pack);
const indexing = (agent) => expect.poll(() => agent.litter('work').join()).toMatch(/tmp_pack/);

test.each([
  ['truncated', async (_, pack) => pack.subarray(0, -30)],
  ['corrupt', async (_, pack) => Buffer.from(pack).fill(7, 30, 34)],
  ['incomplete', (box, _, id) => box.gitBytes('source', ['pack-objects', '--stdout'], { input: `${id}\n` })],
])('a pack that is %s changes nothing, and the agent recovers by itself', async (_, damage) => {
  const { box, node, agent, first, push, clone } = await setUp();
  await clone();
  const packs = readdirSync(box.path('work/.git/objects/pack'));
  node.sendPack = async (call, pack) =>
    call.write(await damage(box, pack, await box.git('source', 'rev-parse', '@')));
  const id = await push();
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ state: 'error', outcome: 'failed', lastSuccess: expect.any(Number) });
  await agent.reaches('work', first);
  expect(readdirSync(box.path('work/.git/objects/pack'))).toEqual(packs);

  node.sendPack = whole;
  await agent.reaches('work', id);
  await expect.poll(() => agent.remote('work')).toMatchObject({ state: 'live', outcome: 'succeeded' });
  expect(agent.litter('work')).toEqual([]);
});

test('a commit that is present without its tree is fetched again', async () => {
  const { box, node, agent, clone } = await setUp();
  await clone();
  const id = await box.commit('source', { b: '2' });
  const input = await box.gitBytes('source', ['cat-file', 'commit', id]);
  await box.gitBytes('work', ['hash-object', '-w', '-t', 'commit', '--stdin'], { input });
  await node.announce();
  await agent.reaches('work', id);
  expect(await box.git('work', 'show', `${id}:b`)).toBe('2');
});

test('pushes during a slow prefetch coalesce into one more', async () => {
  const { node, agent, push, clone } = await setUp();
  await clone();
  let release;
  const gate = new Promise((resolve) => (release = resolve));
  node.sendPack = (call, pack) => gate.then(() => call.write(pack));
  node.fetches = 0;
  let id = await push();
  await expect.poll(() => node.fetches).toBe(1);
  for (let count = 0; count < 5; count++) id = await push();
  release();
  await agent.reaches('work', id);
  expect(node.fetches).toBe(2);
});

test('stopping the agent during a prefetch leaves nothing', async () => {
  const { node, agent, first, push, clone } = await setUp();
  await clone();
  node.sendPack = stall;
  await push();
  await indexing(agent);
  await agent.dht('.', 'agent', 'stop');
  expect(agent.litter('work')).toEqual([]);
  await agent.reaches('work', first);
});

test('the next agent clears what a killed one left, and only that', async () => {
  const { box, node, agent, push, clone } = await setUp();
  await clone();
  node.sendPack = stall;
  const id = await push();
  await indexing(agent);
  await agent.kill();
  const pack = (name) => box.path('work/.git/objects/pack', name);
  writeFileSync(pack('pack-aa.keep'), `git-dht ${pathKey(agent.home)}\n`);
  writeFileSync(pack('pack-aa.pack'), 'moved, but not yet its index');
  writeFileSync(pack('pack-bb.keep'), 'kept by the user\n');

  node.sendPack = whole;
  await agent.dht('.', 'agent', 'start');
  await agent.reaches('work', id);
  await expect.poll(() => agent.litter('work')).toEqual(['objects/pack/pack-bb.keep']);
  expect(existsSync(pack('pack-aa.pack'))).toBe(false);
});

/** Has a node break off its pack, after which the clone is cancelled, the pack ends or the agent is killed. */
async function interrupted(ending: string) {
  const setup = await setUp();
  const { box, node, agent } = setup;
  const aborter = new AbortController();
  node.sendPack = async (call, pack) => {
    await call.write(pack.subarray(0, 40));
    if (ending === 'refused') return;
    if (ending === 'cancelled') aborter.abort();
    else await agent.kill();
    if (!call.signal.aborted) await once(call.signal, 'abort');
  };
  return { ...setup, params: { url: node.url, path: box.path('work'), bare: false }, signal: aborter.signal };
}

test.each([
  ['cancelled', 'CANCELLED'],
  ['refused', 'UNAVAILABLE'],
  ['killed', 'UNAVAILABLE'],
])('a clone whose download is %s, and that git cannot make either, leaves nothing', async (ending, code) => {
  const { node, agent, params, signal } = await interrupted(ending);
  node.servesGit = false;
  await expect(cloneRepository(await agent.client(), params, { signal })).rejects.toMatchObject({ code });
  expect(existsSync(params.path)).toBe(false);
  expect(await agent.call('status')).toEqual({ repositories: [] });
  if (ending !== 'killed') expect(readdirSync(`${agent.home}/seeds`)).toEqual([]);
});

test.each(['refused', 'killed'])('git makes a clone whose download is %s', async (ending) => {
  const { box, agent, params, first } = await interrupted(ending);
  const { status, stderr } = await agent.tryDht('.', 'clone', '-q', params.url, 'work');
  expect([status, /not prefetched/.test(stderr)]).toEqual([0, ending === 'killed']);
  expect(await box.git('work', 'rev-parse', 'HEAD')).toBe(first);
  await box.git('work', 'fsck', '--full');
});

test.each([
  ['its tree', (id) => `${id}\n`],
  ['its tip', () => ''],
])("the agent's pack without %s gets into no clone", async (_, objects) => {
  const { box, node, agent, first } = await setUp();
  const pack = await box.gitBytes('source', ['pack-objects', '--stdout'], { input: objects(first) });
  node.sendPack = (call) => call.write(pack);
  const params = { url: node.url, path: box.path('work'), bare: false };
  await expect(agent.call('clone', params)).rejects.toThrow(/expected object|lacks/);
  expect(existsSync(box.path('work'))).toBe(false);
  await agent.dht('.', 'clone', node.url, 'work');
  await box.git('work', 'fsck', '--full');
});

test('fetch.fsckObjects keeps a malformed commit out', async () => {
  const { box, node, agent, first, clone } = await setUp();
  await clone();
  await box.git('work', 'config', 'fetch.fsckObjects', 'true');
  const input = (await box.git('source', 'cat-file', 'commit', first)).replace(' <test@example.com>', '');
  const args = ['hash-object', '-w', '-t', 'commit', '--literally', '--stdin'];
  const id = (await box.gitBytes('source', args, { input })).toString().trim();
  await box.git('source', 'branch', 'odd', id);
  await node.announce();
  await expect.poll(async () => (await agent.remote('work')).message).toMatch(/missingEmail/);
  await box.git('work', 'config', 'fetch.fsck.missingEmail', 'ignore');
  await agent.reaches('work', id, 'odd');
});

test('a clone that fails in the agent keeps an empty folder that was there, and removes the parents that it made', async () => {
  const { box, node, agent } = await setUp();
  node.sendPack = async () => {};
  mkdirSync(box.path('empty'));
  for (const folder of ['empty', 'empty/a/b'])
    await expect(
      agent.call('clone', { url: node.url, path: box.path(folder), bare: false }),
    ).rejects.toThrow();
  expect(readdirSync(box.path('empty'))).toEqual([]);
});

test('without valid credentials the agent pauses, never prompts, and goes on when asked', async () => {
  const { box, node, agent, first } = await setUp();
  node.authorization = `Basic ${btoa('me:secret')}`;
  writeFileSync(box.path('askpass'), `#!/bin/sh\ntouch "$HOME/asked"\n`, { mode: 0o755 });
  Object.assign(box.env, { GIT_ASKPASS: box.path('askpass'), SSH_ASKPASS: box.path('askpass') });
  await box.git('.', 'init', '-q', 'work');
  await box.git('work', 'remote', 'add', 'origin', node.url);
  await box.git('work', 'config', 'core.askPass', box.path('askpass'));
  await box.git('work', 'config', 'credential.helper', 'store');
  expect(await agent.dht('work', 'register')).toMatch(/paused .*authentication failed/);
  expect(await agent.remote('work')).toMatchObject({ state: 'paused', pausedBy: 'credentials' });

  const store = (password) =>
    writeFileSync(box.path('.git-credentials'), `http://me:${password}@${new URL(node.url).host}\n`);
  store('expired');
  node.requests = 0;
  expect((await agent.tryDht('work', 'prefetch')).stderr).toMatch(/authentication failed/);
  store('secret');
  await agent.dht('work', 'prefetch');
  await agent.reaches('work', first);
  // Two for each attempt, and two by git, which might have got into a plain server that the agent could not.
  expect(node.requests).toBe(6);
  expect(existsSync(box.path('asked'))).toBe(false);
});

test('a password in the URL is used, also after a redirect, and never shown', async () => {
  const { box, node, agent, push } = await setUp();
  node.authorization = `Basic ${btoa('me:s@cret')}`;
  const url = node.url.replace('//', '//me:s%40cret@');
  await agent.dht('.', 'clone', url, 'work');
  await box.git('work', 'remote', 'set-url', 'origin', url.replace('team/project', 'moved'));
  await expect.poll(async () => (await agent.remote('work')).url).toContain('moved');
  await agent.reaches('work', await push());
  const shown = (await agent.dht('.', 'status', '--json')) + readFileSync(`${agent.home}/agent.log`, 'utf8');
  expect(shown).not.toContain('cret');
});

test('a repository with nothing to prefetch from is refused, with the reason for each remote', async () => {
  const { box, node, agent } = await setUp();
  node.capability = 'ls-refs';
  await box.git('source', 'remote', 'add', 'plain', `dht::${node.url}`);
  await box.git('source', 'remote', 'add', 'foreign', `hg::${box.root}`);
  const { status, stderr } = await agent.tryDht('source', 'register');
  expect(status).toBe(1);
  expect(stderr).toMatch(/plain: .* not a Git DHT cluster\n.*foreign: .*needs a remote helper/);
  expect(await agent.call('status')).toEqual({ repositories: [] });
});

test('clones of one URL share a connection', async () => {
  const { node, agent, push, clone } = await setUp();
  await clone();
  await agent.dht('.', 'clone', `dht::${node.url}/`, 'other');
  const id = await push();
  await agent.reaches('work', id);
  await agent.reaches('other', id);
  expect(node.connections).toBe(1);
});

test('a connection that goes silent is noticed by ping, and catches up', async () => {
  const { box, node, first, push } = await setUp();
  const connection = new Connection(new URL(node.url), 100);
  box.defer(() => connection.close());
  const failures = [];
  connection.watch(() => failures.push(connection.failure?.message));
  await expect.poll(() => connection.refs?.resolve('HEAD')).toBe(first);
  node.goSilent();
  const id = await push();
  await expect.poll(() => connection.refs?.resolve('HEAD')).toBe(id);
  expect(failures.join()).toMatch(/stopped answering/);
});

test('a fetch that stalls on a live connection times out and leaves nothing', async () => {
  const { box, node, agent, first } = await setUp();
  node.sendPack = stall;
  await box.git('.', 'init', '-q', 'work');
  const connection = new Connection(new URL(node.url));
  box.defer(() => connection.close());
  const quarantine = await Quarantine.open(new Repository(box.path('work/.git')), agent.home);
  const round = { wants: [first], haves: [], options: {}, exchange: newExchange(node.url), silenceMs: 500 };
  const fetched = fetchPack(connection, { ...round, receive: (pack) => quarantine.index(pack) });
  await expect(fetched).rejects.toThrow(/went silent/);
  await quarantine.close();
  expect(agent.litter('work')).toEqual([]);
});

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, COMMIT } from '../../../shared/git/object.ts';
import { encodePackHeader, encodeWholeHeader } from '../../../shared/pack/entry.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { writeObject } from '../../support/git-objects.ts';
import { gitPack } from '../../support/packs.ts';
import { Sandbox } from '../../support/sandbox.ts';
import { raw } from '../../support/wire-client.ts';

// One agent meets every fault, beside a repository that it must go on serving.
const box = new Sandbox();
Object.assign(box.env, {
  GIT_DHT_MAX_REFS_MIB: '1',
  GIT_DHT_MAX_PACK_MIB: '8',
  NODE_OPTIONS: '--max-old-space-size=256',
});
const agent = new TestAgent(box);
let client, honest: FaultyNode, node: FaultyNode, first: string, blob: string, work: string;
let cases = 0;

beforeAll(async () => {
  for (const repo of ['source', 'honest']) await box.git('.', 'init', '-q', repo);
  first = await box.commit('source', { a: '1' });
  blob = await box.git('source', 'rev-parse', '@:a');
  await box.commit('honest', {});
  honest = await new FaultyNode(box, 'honest').start();
  client = await agent.client();
  await clone('bystander', honest);
});
afterAll(() => box.dispose());

beforeEach(async () => {
  node = await new FaultyNode(box, 'source').start();
  await clone((work = `work-${++cases}`));
  await prefetch();
  return async () => {
    await client.call('unregister', { path: box.path(work) });
    await box.git('honest', 'commit', '-q', '--allow-empty', '-m', work);
    await honest.announce();
    await agent.reaches('bystander', await box.git('honest', 'rev-parse', '@'));
  };
});

const clone = (folder: string, from = node) =>
  client.call('clone', { url: from.url, path: box.path(folder), bare: false });

async function prefetch() {
  const { results, failures } = await client.call('prefetch', { path: box.path(work) });
  if (failures.length > 0) throw new Error(failures[0].message);
  return results[0];
}

async function expectRefused(cause: RegExp) {
  const state = async () => [await agent.prefetched(work), readdirSync(box.path(work, '.git/objects/pack'))];
  const before = await state();
  await expect(prefetch()).rejects.toThrow(cause);
  expect(await state()).toEqual(before);
  await expect(clone('refused')).rejects.toThrow(cause);
  expect(existsSync(box.path('refused'))).toBe(false);
  await expect.poll(() => agent.litter(work)).toEqual([]);
}

/** Lists a branch whose commit has a tree of these names. */
async function offer(names: string[], who = 'A <a@example.com> 1 +0000') {
  const entries = names.flatMap((name) => [Buffer.from(`100644 ${name}\0`), raw(blob)]);
  const tree = await writeObject(box, 'source', 'tree', Buffer.concat(entries));
  const id = await writeObject(
    box,
    'source',
    'commit',
    `tree ${tree}\nparent ${first}\nauthor ${who}\ncommitter ${who}\n\n`,
  );
  return (node.extraRefs['refs/heads/offered'] = id);
}

function listCachedPack(file: Buffer, tip: string) {
  const chunk = file.subarray(12, -20);
  const facts = { objects: file.readUInt32BE(8), bytes: file.length, checksum: file.subarray(-20) };
  node.cachedPack = {
    chunk,
    listed: { ...facts, tips: [raw(tip)], chunkSizes: [chunk.length], servesClones: true },
  };
}

const agentLog = () => readFileSync(`${agent.home}/agent.log`, 'utf8');

/** Ends when the agent gives up the call, or, if it never does, well past the limit. */
async function flood(send: (round: number) => Promise<unknown>, rounds: number) {
  for (let round = 0; round < rounds; round++) await send(round);
}

test.each([
  [['..'], /hasDotdot/],
  [['.GIT'], /hasDotgit/],
  [['twice', 'twice'], /duplicateEntries/],
])('a tree of %j is refused, also in a cached pack', async (names, cause) => {
  const id = await offer(names);
  listCachedPack(await gitPack(box, 'source', id), id);
  await expectRefused(cause);
  expect(agentLog()).toMatch(RegExp(`gave up the cached pack.*${cause.source}`));
});

test('oddities are accepted unless transfer.fsckObjects is on, and unsafe trees only if it is off', async () => {
  await offer(['b', 'a'], 'no e-mail');
  await box.git(work, 'config', 'transfer.fsckObjects', 'true');
  await expect(prefetch()).rejects.toThrow(/fsck error/);
  await box.git(work, 'config', '--unset', 'transfer.fsckObjects');
  await prefetch();
  const unsafe = await offer(['.git']);
  await expect(prefetch()).rejects.toThrow(/set fetch.fsckObjects to false/);
  await box.git(work, 'config', 'fetch.fsckObjects', 'false');
  await prefetch();
  await agent.reaches(work, unsafe, 'offered');
});

test('a branch that names no commit is refused, whether or not its object is here', async () => {
  for (const id of [blob, await writeObject(box, 'source', 'blob', 'new')]) {
    node.extraRefs = { 'refs/heads/odd': id };
    await expectRefused(/refs\/heads\/odd names a blob/);
  }
});

test('invalid ref names are reported and written nowhere, and a clone refuses names that collide', async () => {
  const names = ['refs/heads/../../../escaped', 'refs/heads/a\ndelete HEAD', 'refs/heads/\x1b[2J', 'config'];
  node.extraRefs = Object.fromEntries(names.map((name) => [name, first]));
  expect((await prefetch()).problems.map(({ ref }) => ref)).toEqual(names);
  await clone('named');
  for (const repo of [work, 'named']) {
    expect(readdirSync(box.path(repo), { recursive: true }).join()).not.toMatch(/escaped|delete|2J/);
    expect(await box.git(repo, 'fsck')).toBe('');
  }
  expect(await agent.dht('.', 'status')).toContain('refs/heads/\\u001b[2J');
  node.extraRefs = { 'refs/heads/main/below': first };
  await expect(clone('refused')).rejects.toThrow(/cannot both exist/);
});

const page = (fields) => ({ refs: { objectFormat: 'sha1', complete: true, more: true, ...fields } });
const refs = (round: number) =>
  Array.from({ length: 500 }, (_, at) => ({
    name: Buffer.from(`refs/heads/${round}/${at}`),
    id: raw(first),
  }));

test.each([
  ['pages of refs', 50, (round) => page({ refs: refs(round) }), /list of refs exceeds 1.0 MiB/],
  ['empty pages', 5000, () => page({}), /list of refs exceeds/],
  ['answers', 50, () => page({ more: false }), /twice/],
])('endless %s are refused', async (_, rounds, reply, cause) => {
  node.answers.refs = (call) => flood((round) => call.reply(reply(round)), rounds);
  await expectRefused(cause);
});

test('a subscription that adds refs without end is given up', async () => {
  const change = (version) =>
    page({
      cursor: { version },
      complete: false,
      more: false,
      refs: refs(version).map(({ name, id }) => ({ name: Buffer.from(`refs/other/${name}`), id })),
    });
  node.answers.subscribe = (call) => flood((round) => call.reply(change(round)), 20);
  node.hangUp();
  await expect.poll(async () => (await agent.remote(work)).message).toMatch(/list of refs exceeds/);
});

test('a message of millions of fields is refused before they are built', async () => {
  node.answers.refs = async () => node.sendRaw(manyRefs);
  // Frame.reply, Reply.refs, and then 16 Mi empty refs.
  const manyRefs = Buffer.concat([
    Buffer.from('1a858080100a80808010', 'hex'),
    Buffer.alloc(2 ** 25, '2200', 'hex'),
  ]);
  await expect(prefetch()).rejects.toThrow(/too many fields/);
});

test('endless progress is refused', async () => {
  await offer(['progress']);
  node.sendPack = (call) => flood(() => call.reply({ progress: 'wait\r'.repeat(10_000) }), 2000);
  await expectRefused(/never ends its answer/);
});

test('endless pack data is refused', async () => {
  await offer(['data']);
  const start = Buffer.concat([
    encodePackHeader(1),
    encodeWholeHeader(BLOB, 2 ** 40),
    Buffer.from('7801', 'hex'),
  ]);
  const storedBlock = Buffer.concat([Buffer.from('00ffff0000', 'hex'), Buffer.alloc(0xffff)]);
  node.sendPack = (call) => flood((round) => call.write(round ? storedBlock : start), 2000);
  await expectRefused(/pack exceeds 8.0 MiB/);
  expect((await box.tryGit(work, ['fetch', `dht::${node.url}`, 'offered'])).stderr).toMatch(
    /pack exceeds 8.0 MiB/,
  );
});

test.each([
  ['object', [encodePackHeader(1), encodeWholeHeader(COMMIT, 3 * 2 ** 30), deflateSync('')]],
  ['count of objects', [encodePackHeader(2 ** 30)]],
])('a huge %s is refused as it is declared', async (_, parts) => {
  await offer(['huge']);
  node.sendPack = (call) => call.write(Buffer.concat(parts));
  await expectRefused(/exceeds 2.0 GiB/);
});

test("the node's words cannot steer a terminal, or fill it", async () => {
  await offer(['words']);
  const words = '\x1b]0;title\x07\u009b2J';
  node.answers.fetch = async (call) => {
    await call.reply({ progress: `${words}\nforged\n` });
    throw new DhtError('INTERNAL', words + 'x'.repeat(100_000));
  };
  const commands = [
    ['dht', 'prefetch'],
    ['dht', 'status'],
    ['fetch', '--progress', `dht::${node.url}`, 'offered'],
  ];
  const texts = [];
  for (const args of commands)
    await box.tryGit(work, args).then(({ stdout, stderr }) => texts.push(stdout + stderr));
  expect(texts.at(-1)).toContain('\nremote: forged\n');
  for (const text of [...texts, agentLog()]) {
    expect(text).toContain('\\u001b]0;title');
    expect(text).not.toMatch(/[^\P{Cc}\n]|x{5000}/u);
  }
});

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { flagOf, LIMIT_NAMES, LIMITS, MIB } from '../../../server/limits.ts';
import { encodePackHeader, encodeWholeHeader } from '../../../shared/pack/entry.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { noise } from '../../support/noise.ts';
import {
  appendingEntry,
  idOf,
  indexPack,
  packOf,
  repeatingEntry,
  treeOf,
  wholeEntry,
} from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

const BLOCK = Buffer.alloc(65_536, 'x');
const [block, BLOCK_ID] = [wholeEntry('blob', BLOCK), idOf('blob', BLOCK)];
const TAG_BLOCK = [['refs/tags/block', '', BLOCK_ID]];
const repeated = (mebibytes: number, suffix = '!') =>
  repeatingEntry(BLOCK_ID, BLOCK.length, mebibytes * 16, suffix);

function chain(depth: number) {
  const entries = [wholeEntry('blob', 'a')];
  for (let i = 1; i <= depth; i++) entries.push(appendingEntry(entries[i - 1].length, 'a'.repeat(i), 'a'));
  return entries;
}

function nested(depth: number) {
  const trees = [treeOf(['100644', 'f', BLOCK_ID])];
  for (let i = 0; i < depth; i++) trees.push(treeOf(['40000', 'd', idOf('tree', trees[i])]));
  return trees.reverse().map((tree) => wholeEntry('tree', tree));
}

const wide = (mebibytes: number) => [
  wholeEntry('tree', treeOf(['100644', 'f'.repeat(mebibytes * MIB - 28), BLOCK_ID])),
];

test.each([
  ['packMib', 2, (n) => [wholeEntry('blob', noise('n', n * MIB - 5000))]],
  ['expansionMib', 2, (n) => [repeated(n)]],
  ['objectMib', 2, (n) => [wholeEntry('blob', Buffer.alloc(n * MIB))]],
  ['objectMib', 2, (n) => [repeated(n - 1)]],
  ['treeMib', 9, wide],
  ['objects', 5, (n) => chain(n - 2)],
  ['deltaDepth', 5, chain],
  ['treeDepth', 5, nested],
])('a pack may reach the limit %s, and not pass it', async (name, limit, entries) => {
  const box = sandbox();
  const node = await watchedNode(box, { limits: { [name]: limit } });
  const client = await wireClient(box, node.repo);
  const push = (amount: number) => client.push(TAG_BLOCK, packOf([block, ...entries(amount)]));
  const before = await node.contents();
  await expect(push(limit + 1)).rejects.toMatchObject({
    code: 'LIMIT',
    message: expect.stringMatching(`limit of ${limit}( MiB)? \\(${flagOf(name)}\\)`),
  });
  expect(await node.contents()).toEqual(before);
  expect(await push(limit)).toEqual(['']);
});

test("a pack's declared count, and its size, are refused before the rest of it has come", async () => {
  const { client } = await published({ limits: { packMib: 1 } });
  for (const [flag, objects] of Object.entries({ '--max-objects': 2 ** 31, '--max-pack-mib': 1 })) {
    const call = client.calls.open({ push: {} });
    await call.write(Buffer.concat([encodePackHeader(objects)], MIB + 1));
    await call.over;
    expect(call.signal.reason.message).toContain(flag);
  }
});

test("an object's declared size is refused before its data is read", async () => {
  const { client } = await published();
  const headers = {
    '--max-object-mib': encodeWholeHeader(3, 2 ** 40),
    '--max-tree-mib': encodeWholeHeader(2, 2 ** 30),
  };
  for (const [flag, header] of Object.entries(headers))
    await expect(client.push(TAG_BLOCK, Buffer.concat([encodePackHeader(1), header], MIB))).rejects.toThrow(
      flag,
    );
});

test('what was accepted is repacked under any limits', async () => {
  const { box, client } = await published();
  await client.push([['refs/tags/deep', '', idOf('blob', 'a'.repeat(6))]], packOf(chain(5)));
  const limits = { packMib: 1, objects: 1, deltaDepth: 1, treeDepth: 1 };
  const strict = await wireClient(box, (await watchedNode(box, { limits })).repo);
  await strict.ask({ repack: {} });
  expect((await strict.fetch([idOf('blob', 'a'.repeat(6))])).fetch.objects).toBe(1);
});

test('stock git and the agent show the limit that they have passed', async () => {
  const { box, client, first } = await published();
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  const second = await box.commit('a', { other: 'x' });
  await box.git('a', 'push', '-q', 'origin', 'main');
  await client.push([['refs/heads/old', '', first]]);
  await box.commit('a', { large: noise('large', 3 * MIB) });
  const { repo } = await watchedNode(box, { limits: { packMib: 1, pushRefs: 1, wants: 1, messageMib: 2 } });
  await box.git('.', 'init', '-q', 'empty');
  await box.git('.', 'clone', '-q', '--bare', 'a', 'many');
  const names = Array.from({ length: 2600 }, (_, i) => `refs/tags/${`${'n'.repeat(200)}/`.repeat(4)}${i}`);
  await box.run('many', 'tee', ['packed-refs'], {
    input: names.map((name) => `${second} ${name}\n`).join(''),
  });
  for (const url of [repo, `dht::${repo}`]) {
    const said = async (cwd: string, ...args: string[]) => (await box.tryGit(cwd, args)).stderr;
    expect(await said('a', 'push', url, 'main')).toContain('limit of 1 MiB (--max-pack-mib)');
    expect(await said('a', 'push', url, `${first}:refs/tags/a`, `${first}:refs/tags/b`)).toContain(
      '--max-push-refs',
    );
    expect(await said('empty', 'fetch', url, 'main', 'old')).toContain('--max-wants');
    expect(await said('many', 'push', '--tags', url)).toContain('--max-message-mib');
  }
});

test('haves are counted, and so are the items of a message and what gzip makes of a body', async () => {
  const { node, client, first } = await published({ limits: { haves: 2 } });
  expect((await client.fetch([first], [first, first])).fetch.objects).toBe(0);
  await expect(client.fetch([first], [first, first, first])).rejects.toThrow('--max-haves');
  const post = async (body, headers = {}) => {
    const type = { 'content-type': 'application/x-git-upload-pack-request', ...headers };
    return (await fetch(`${node.repo}/git-upload-pack`, { method: 'POST', headers: type, body })).text();
  };
  expect(await post(`0032want ${first}\n0000${`0032have ${first}\n`.repeat(3)}0000`)).toContain(
    '--max-haves',
  );
  const bomb = gzipSync(`fff0${' '.repeat(0xfff0 - 4)}`.repeat(100));
  expect(await post(bomb, { 'content-encoding': 'gzip' })).toContain('expands more than 100 times');
  client.calls.open({ fetch: { wants: Array(2 ** 21).fill(Buffer.alloc(0)) } });
  expect((await once(client.socket, 'close'))[0]).toBe(1002);
});

test("a client's connections, requests and subscriptions are limited, and given back", async () => {
  const { box } = await published();
  const node = await watchedNode(box, {
    limits: { clientConnections: 2, clientRequests: 1, clientSubscriptions: 1 },
  });
  const listing = async () => (await box.tryGit('a', ['ls-remote', node.repo])).stderr;
  const client = await wireClient(box, node.repo);
  await client.calls.open({ subscribe: {} })[Symbol.asyncIterator]().next();
  await expect(client.ask({ subscribe: {} })).rejects.toThrow('--max-client-subscriptions');

  const unfinished = client.calls.open({ push: {} });
  await expect(client.refs()).rejects.toThrow('--max-client-requests');
  expect(await listing()).toContain('--max-client-requests');
  unfinished.cancel();
  await expect.poll(listing).toBe('');

  await expect.poll(() => wireClient(box, node.repo)).toBeDefined();
  await expect.poll(listing).toContain('--max-client-connections');
  client.socket.close();
  await expect.poll(listing).toBe('');
});

test('a call or request whose client neither reads nor sends is ended', async () => {
  const { box, client } = await published();
  const large = noise('large', 10 * MIB);
  await client.push([['refs/tags/large', '', idOf('blob', large)]], packOf([wholeEntry('blob', large)]));
  const node = await watchedNode(box, { limits: { silenceSeconds: 1 } });
  const { calls } = await wireClient(box, node.repo);
  const subscription = calls.open({ subscribe: {} });
  const stalled = [
    calls.open({ fetch: { wants: [raw(idOf('blob', large))], done: true } }),
    calls.open({ push: {} }),
  ];
  const socket = connect(Number(new URL(node.url).port), '127.0.0.1').resume();
  socket.write(post('receive', 1000));
  await Promise.all([once(socket, 'close'), ...stalled.map((call) => call.over)]);
  for (const call of stalled) expect(call.signal.reason.message).toContain('1 s (--max-silence-seconds)');
  expect(subscription.signal.aborted).toBe(false);
});

function post(service: string, length: number) {
  const type = `Content-Type: application/x-git-${service}-pack-request`;
  return `POST /team/project.git/git-${service}-pack HTTP/1.1\r\nHost: localhost\r\n${type}\r\nContent-Length: ${length}\r\n\r\n`;
}

test('packs that expand hugely, and clients that stall, leave a small node serving others', async () => {
  const box = sandbox();
  box.env.NODE_OPTIONS = '--max-old-space-size=128';
  const node = await new NodeProcess(box, undefined, ['--cache-mib', '64', '--max-tree-depth', '3']).start();
  const client = await wireClient(box, node.repo());
  const large = noise('large', 26 * MIB);
  const LARGE = idOf('blob', large);
  await client.push([['refs/tags/large', '', LARGE]], packOf([wholeEntry('blob', large)]));

  const terabyte = Array.from({ length: 100 }, (_, i) => repeated(10_240, `${i}`));
  await expect(client.push(TAG_BLOCK, packOf([block, ...terabyte]))).rejects.toThrow('--max-expansion-mib');
  await expect(client.push(TAG_BLOCK, packOf([block, ...nested(4)]))).rejects.toThrow('--max-tree-depth');

  // More stalled uploads than a small machine runs tasks, and readers who are owed 1.6 GiB of their windows.
  const uploader = await wireClient(box, node.repo());
  for (let i = 0; i < 40; i++)
    await uploader.calls
      .open({ push: {} })
      .write(Buffer.concat([encodePackHeader(1), encodeWholeHeader(3, MIB)], 300_000));
  const deaf = await wireClient(box, node.repo());
  deaf.socket.pause();
  for (let i = 0; i < 200; i++) deaf.calls.open({ fetch: { wants: [raw(LARGE)], done: true } });
  const want = `0032want ${LARGE}\n00000009done\n`;
  for (let i = 0; i < 20; i++) {
    const socket = connect(Number(new URL(node.url).port), '127.0.0.1').on('error', () => {});
    box.defer(() => socket.destroy());
    socket.write(post('upload', want.length) + want);
    await once(socket, 'readable');
  }

  // Two versions of a large file, the second as a delta on the stored first.
  const versions = [
    Buffer.alloc(80 * MIB + 1, 'x').fill('!', 80 * MIB),
    Buffer.concat([BLOCK, Buffer.from('?')]),
  ];
  const [ONE, TWO] = versions.map((content) => idOf('blob', content));
  expect(await client.push([['refs/tags/one', '', ONE]], packOf([block, repeated(80)]))).toEqual(['']);
  const thin = packOf([repeatingEntry(ONE, versions[0].length, 1, '?')]);
  expect(await client.push([['refs/tags/two', '', TWO]], thin)).toEqual(['']);
  await box.git('.', 'init', '-q', 'b');
  await indexPack(box, 'b', (await client.fetch([ONE, TWO])).data);
  expect(await box.git('b', 'cat-file', '-s', ONE)).toBe(String(versions[0].length));
  expect(await box.gitBytes('b', ['cat-file', 'blob', TWO])).toEqual(versions[1]);

  if (process.platform !== 'linux') return;
  const peak = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${node.pid}/status`, 'utf8'))![1]) / 1024;
  expect(peak).toBeLessThan(384);
});

test('the manual states each limit and its default', () => {
  const manual = readFileSync(new URL('../../../docs/limits.md', import.meta.url), 'utf8');
  for (const name of LIMIT_NAMES)
    expect(manual).toMatch(
      new RegExp(`\`${flagOf(name)}\` *\\| ${LIMITS[name].default.toLocaleString('en')} `),
    );
});

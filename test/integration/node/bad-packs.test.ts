import { createServer, request } from 'node:http';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { noise } from '../../support/noise.ts';
import {
  appendingEntry,
  commitOf,
  gitPack,
  idOf,
  indexPack,
  packOf,
  treeOf,
  wholeEntry,
} from '../../support/packs.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { raw } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

/** Passes requests on to the node, and changes the body of each push. */
async function damagingProxy(box: Sandbox, target: string, damage: (body: Buffer) => Buffer) {
  const server = createServer(async (incoming, outgoing) => {
    const body = await buffer(incoming);
    const headers = { 'content-type': incoming.headers['content-type'] ?? '' };
    request(target + incoming.url, { method: incoming.method, headers }, (answer) => {
      answer.pipe(outgoing.writeHead(answer.statusCode!, answer.headers));
    }).end(body.includes('PACK') ? damage(body) : body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

const flip = (at: number) => (body: Buffer) =>
  body.map((byte, i) => (i === body.length + at ? byte ^ 1 : byte));

test.each([
  ['truncated', (body: Buffer) => body.subarray(0, -500), 'the pack is truncated'],
  ['without its trailer', (body: Buffer) => body.subarray(0, -20), 'the pack is truncated'],
  ['with a wrong trailer', flip(-1), "the pack's checksum does not match"],
  ['with a changed byte', flip(-500), 'compressed data is damaged'],
  ['followed by junk', (body: Buffer) => Buffer.concat([body, Buffer.from('x')]), 'data after its checksum'],
])('git shows why a pack %s is refused, and nothing changes', async (_, damage, message) => {
  const { box, node } = await published();
  const proxy = await damagingProxy(box, node.url, damage);
  const before = await node.contents();
  for (const size of [5000, 3_000_000]) {
    await box.commit('a', { [`noise-${size}`]: noise('n', size) });
    for (const name of ['project', 'new']) {
      const { status, stderr } = await box.tryGit('a', ['push', `${proxy}/team/${name}.git`, 'main']);
      expect(stderr).toContain(message);
      expect(status).toBe(1);
    }
  }
  expect(await node.contents()).toEqual(before);
});

const ABSENT = '12'.repeat(20);
const EMPTY_TREE = idOf('tree', '');
const blob = wholeEntry('blob', 'text');
const BLOB = idOf('blob', 'text');

test.each([
  ['lacks a tree', [wholeEntry('commit', commitOf(ABSENT))], `missing tree ${ABSENT}`],
  [
    'lacks a parent',
    [wholeEntry('commit', commitOf(EMPTY_TREE, ABSENT)), wholeEntry('tree', '')],
    `missing commit ${ABSENT}`,
  ],
  ['lacks a blob', [wholeEntry('tree', treeOf(['100644', 'f', ABSENT]))], `missing blob ${ABSENT}`],
  [
    'names a blob as a tree',
    [blob, wholeEntry('tree', treeOf(['40000', 'd', BLOB]))],
    'as a tree, but it is a blob',
  ],
  [
    'would write into .git',
    [blob, wholeEntry('tree', treeOf(['100644', '.GIT', BLOB]))],
    'unsafe to check out',
  ],
  [
    'has a NUL in a header',
    [wholeEntry('commit', commitOf(EMPTY_TREE).replace('A <', 'A\0<')), wholeEntry('tree', '')],
    'its header has a NUL byte',
  ],
  [
    'has .gitmodules as a link',
    [blob, wholeEntry('tree', treeOf(['120000', 'GITMOD~1', BLOB]))],
    'is a symbolic link',
  ],
  [
    'has an entry padded with empty blocks',
    [Buffer.concat([blob.subarray(0, 3), Buffer.alloc(1_500_000, '000000ffff', 'hex'), blob.subarray(3)])],
    'far longer than its content',
  ],
  ["lacks a delta's base", [appendingEntry(ABSENT, 'text', '!')], `missing object ${ABSENT}`],
  ['has a base inside an entry', [blob, appendingEntry(3, 'text', '!')], 'no entry as its base'],
  ['has a delta on itself', [blob, appendingEntry(0, 'text', '!')], 'no entry as its base'],
  ['has a base before its start', [appendingEntry(99, 'text', '!')], 'no entry as its base'],
  ['has a delta for another base', [blob, appendingEntry(BLOB, 'longer', '!')], 'a delta is damaged'],
  [
    'has deltas in a cycle',
    [appendingEntry(idOf('blob', 'b!'), 'a', '!'), appendingEntry(idOf('blob', 'a!'), 'b', '!')],
    "a delta's base",
  ],
])('a pack that %s is refused', async (_, entries, message) => {
  const { node, client, first } = await published();
  const before = await node.contents();
  await expect(client.push([['refs/heads/x', '', first]], packOf(entries))).rejects.toThrow(message);
  expect(await node.contents()).toEqual(before);
});

test('bases may come later, twice, or from an older pack, and chains may be thousands deep', async () => {
  const { box, client } = await published();
  await client.push([['refs/tags/old', '', BLOB]], packOf([blob]));
  const entries = [
    appendingEntry(idOf('blob', 'later'), 'later', '1'),
    appendingEntry(idOf('blob', 'text2'), 'text2', '3'),
    appendingEntry(BLOB, 'text', '2'),
    wholeEntry('blob', 'later'),
    wholeEntry('blob', 'later'),
  ];
  let deep = 'later';
  for (let i = 0; i < 9000; i++, deep += 'x') entries.push(appendingEntry(entries.at(-1)!.length, deep, 'x'));
  const contents = ['later1', 'text23', deep];
  const ids = contents.map((content) => idOf('blob', content));
  expect(
    await client.push(
      ids.map((id, i) => [`refs/tags/${i}`, '', id]),
      packOf(entries),
    ),
  ).toEqual(['', '', '']);

  await box.git('.', 'init', '-q', 'b');
  await indexPack(box, 'b', (await client.fetch(ids)).data);
  for (const [i, id] of ids.entries()) expect(await box.git('b', 'cat-file', 'blob', id)).toBe(contents[i]);
});

test('an object pushed again as a delta on its own delta makes no cycle', async () => {
  const { box, client } = await published();
  const shorter = Buffer.concat([
    Buffer.from([0x74]),
    raw(idOf('blob', 'text!')),
    wholeEntry('blob', Buffer.from([5, 4, 0x90, 4])).subarray(1),
  ]);
  await client.push([['refs/tags/a', '', BLOB]], packOf([blob]));
  await client.push(
    [['refs/tags/b', '', idOf('blob', 'text!')]],
    packOf([shorter, appendingEntry(BLOB, 'text', '!')]),
  );
  await box.git('.', 'init', '-q', 'b');
  await indexPack(box, 'b', (await client.fetch([BLOB, idOf('blob', 'text!')])).data);
  expect(await box.git('b', 'cat-file', 'blob', BLOB)).toBe('text');
});

test('a push whose every ref is refused stores no small pack', async () => {
  const { box, node, client } = await published();
  const next = await box.commit('a', { other: 'x' });
  const before = await node.contents();
  const [refusal] = await client.push([['refs/heads/main', ABSENT, next]], await gitPack(box, 'a', 'main'));
  expect(refusal).toMatch(/has moved to .*fetch first/);
  expect(await node.contents()).toEqual(before);
});

test('an unsafe .gitmodules is refused, be it stored already or in a tree like the one before', async () => {
  const { node, client } = await published();
  const unsafe = '[submodule "a"]\n\turl = --upload-pack=evil\n';
  const treeWith = (id: string) => treeOf(['100644', '.gitmodules', id], ['100644', 'x'.repeat(300), BLOB]);
  const trees = [BLOB, idOf('blob', unsafe)].map((id) => wholeEntry('tree', treeWith(id)));
  const push = (...entries: Buffer[]) => client.push([['refs/tags/t', '', BLOB]], packOf([blob, ...entries]));
  const message = 'unsafe submodule url "--upload-pack=evil"';
  await expect(push(wholeEntry('blob', unsafe), ...trees)).rejects.toThrow(message);
  expect(await push(wholeEntry('blob', unsafe), trees[0])).toEqual(['']);
  const before = await node.contents();
  await expect(push(trees[1])).rejects.toThrow(message);
  expect(await node.contents()).toEqual(before);
});

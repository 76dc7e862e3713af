// Where the specification allows two forms, some client knows only the one that Git sends.
import { mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { encodePackets, DELIMITER, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { decodeEntryHeader, REF_DELTA } from '../../../shared/pack/entry.ts';
import { gitServer } from '../../support/git-server.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { wireClient } from '../../support/wire-client.ts';
import { lines, published } from './fixtures.ts';

async function post(url: string, packets, headers = {}) {
  const response = await fetch(`${url}/git-upload-pack`, {
    method: 'POST',
    headers: { 'content-type': 'application/x-git-upload-pack-request', ...headers },
    body: encodePackets(packets),
  });
  return Buffer.from(await response.arrayBuffer()).toString('latin1');
}

test('a clone of several pushes has only offset deltas', async () => {
  const { box, node } = await published();
  for (let at = 0; at < 3; at++) {
    await box.commit('a', { 'dir/file': lines(200, at) });
    await box.git('a', 'push', '-q', 'origin', 'main');
  }
  await box.git('.', 'clone', '-q', '--bare', node.repo, 'b');
  const [name] = (await box.run('b', 'sh', ['-c', 'ls objects/pack/*.pack'])).stdout.split('\n');
  const pack = (await box.run('b', 'cat', [name])).bytes;
  const listing = (await box.git('b', 'verify-pack', '-v', name)).split('\n').map((line) => line.split(/ +/));
  const deltas = listing.filter((fields) => fields.length === 7 && fields[0].length === 40);
  expect(deltas.length).toBeGreaterThanOrEqual(3);
  for (const fields of deltas)
    expect(decodeEntryHeader(pack, Number(fields[4]), 20).kind).not.toBe(REF_DELTA);
});

test.each([
  ['git/1.0', 1],
  ['go-git/5.x', 1],
  ['git/2.0 (libgit2 1.9.0)', 1],
  ['git/dulwich/0.22.1', 1],
  ['JGit/7.0.0', 1],
  ['git/2.39.5 (Apple Git-154)', 2],
  ['git/3.0.0', 2],
])('a new repository offers %s %i object formats', async (agent, count) => {
  const { node } = await published();
  const response = await fetch(`${node.url}/team/new.git/info/refs?service=git-receive-pack`, {
    headers: { 'user-agent': agent },
  });
  expect((await response.text()).match(/object-format=/g)).toHaveLength(count);
});

test("negotiation, shallow lines and object-info are byte for byte Git's", async () => {
  const { box, node, first } = await published();
  const [second, third] = [await box.commit('a', { b: '1' }), await box.commit('a', { b: '2' })];
  await box.git('a', 'push', '-q', 'origin', 'main');
  await box.git('.', 'clone', '-q', '--bare', 'a', 'served/a.git');
  await box.git('served/a.git', 'config', 'transfer.advertiseObjectInfo', 'true');
  const git = `${await gitServer(box)}/a.git`;
  const absent = `have ${'1'.repeat(40)}`;
  const beforePack = (text: string) => text.replace(/PACK[^]*/, '');
  for (const request of [
    [`want ${third} shallow`, 'deepen 1', FLUSH],
    [`want ${third} shallow`, `shallow ${third}`, 'deepen 2', FLUSH],
    ...['', 'multi_ack', 'multi_ack_detailed'].flatMap((capability) => [
      [`want ${third} ${capability}`.trim(), FLUSH, 'done'],
      [`want ${third} ${capability}`.trim(), FLUSH, absent, FLUSH],
      [`want ${third} ${capability}`.trim(), FLUSH, absent, `have ${first}`, 'done'],
    ]),
    [`want ${third} multi_ack`, FLUSH, `have ${first}`, `have ${second}`, FLUSH],
  ])
    expect(beforePack(await post(node.repo, request)), request.join()).toBe(
      beforePack(await post(git, request)),
    );

  const blob = await box.git('a', 'rev-parse', 'main:dir/file');
  const request = ['command=object-info', DELIMITER, 'size', `oid ${blob}`, `oid ${first}`, FLUSH];
  const [ours, theirs] = await Promise.all(
    [node.repo, git].map((url) => post(url, request, { 'git-protocol': 'version=2' })),
  );
  expect(ours).toContain(`${blob} ${lines(200).length}`);
  expect(ours).toBe(theirs);
});

test('a fetch to a depth sends only what has changed, however many commits and branches the client names', async () => {
  const { box, node } = await published();
  const files = (prefix: string) =>
    Object.fromEntries(Array.from({ length: 30 }, (_, at) => [`${prefix}/${at}`, `${prefix}${at}`]));
  const branches = Array.from({ length: 12 }, (_, at) => `b${at}`);
  for (const branch of branches) {
    await box.git('a', 'switch', '-qc', branch, 'main');
    await box.commit('a', files(branch));
  }
  await box.git('a', 'push', '-q', 'origin', '--all');
  await box.git('.', 'clone', '-q', node.repo, 'b');
  for (const branch of branches) {
    await box.git('a', 'switch', '-q', branch);
    await box.commit('a', { changed: branch });
  }
  await box.git('a', 'push', '-q', 'origin', '--all');
  const { stderr } = await box.tryGit('b', ['-c', 'fetch.unpackLimit=1', 'fetch', '--progress', '--depth=1']);
  // Each branch has a new commit, tree and blob. Git also asks again for the tip of main.
  expect(Number(/Choosing objects: (\d+)/.exec(stderr)![1])).toBeLessThanOrEqual(3 * branches.length + 1);
});

test('a repack builds bitmaps with a git whose default is reftables', async () => {
  const box = sandbox();
  const git = (await box.run('.', 'sh', ['-c', 'command -v git'])).stdout.trim();
  mkdirSync(box.path('bin'));
  // Git knows this variable since 2.45.
  writeFileSync(box.path('bin/git'), `#!/bin/sh\nGIT_DEFAULT_REF_FORMAT=reftable exec '${git}' "$@"\n`, {
    mode: 0o755,
  });
  box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  const node = await startNodeProcess(box);
  await box.git('.', 'init', '-q', 'a');
  await box.commit('a', { a: '1' });
  await box.git('a', 'push', '-q', node.repo(), 'main');
  const { packs } = await (await wireClient(box, node.repo())).ask({ repack: {} });
  expect(packs).toMatchObject({ packs: 1, cached: [{ objects: 3, bitmaps: 1 }] });
});

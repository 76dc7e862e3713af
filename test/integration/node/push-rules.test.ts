// The largest file size and the restrictions of refs. push-endpoints.test.ts has the checks that call an endpoint.
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { stored } from '../../../server/backend/records.ts';
import { parseHookHost } from '../../../server/hooks/hook-hosts.ts';
import { createToken } from '../../../server/service/access/tokens.ts';
import { noise } from '../../support/noise.ts';
import { commitOf, gitPack, idOf, packOf, thinEntry, treeOf, wholeEntry } from '../../support/packs.ts';
import { Random } from '../../support/random.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { expectSound, hold, isStored } from '../housekeeping/fixtures.ts';
import { expectMirror, lines, published } from './fixtures.ts';

const hookHosts = [parseHookHost('127.0.0.1')];
const containing = (part: string) => expect.stringContaining(part);

test('a file over the limit is named even if a later commit deletes it, and other refs bring nothing of it', async () => {
  const { box, node, client } = await published();
  expect(await box.git('a', 'dht', 'repo', 'max-file-size', 'origin', '300k')).toContain('300.0 KiB');
  await box.git('a', 'checkout', '-q', '-b', 'heavy');
  // The first is too large for the event loop to check, and the second is tiny when it is compressed.
  const files = { 'media/größe\x1b.bin': noise('large', 400_000), zeros: Buffer.alloc(307_201) };
  const added = await box.commit('a', files);
  await box.git('a', 'rm', '-qr', 'media', 'zeros');
  await box.commit('a', {});
  const before = await node.contents();
  const { status, stderr } = await box.tryGit('a', ['push', 'origin', 'heavy']);
  expect(status).toBe(1);
  const first = `"media/größe\\u001b.bin" in commit ${added.slice(0, 12)} has 390.6 KiB`;
  expect(stderr).toContain(`heavy -> heavy (${first}, over the limit of 300.0 KiB`);
  expect(stderr).toMatch(/remote: +"zeros" in commit \w+ has 307201 bytes/);
  expect(stderr).toContain('git lfs migrate import');
  expect(await node.contents()).toEqual(before);

  await box.git('a', 'checkout', '-q', 'main');
  await box.commit('a', { 'dir/file': lines(200, 3), exact: Buffer.alloc(307_200) });
  await box.git('a', 'tag', '-am', 'release', 'v1');
  expect((await box.tryGit('a', ['push', '--atomic', 'origin', 'heavy', 'main'])).stderr).toContain(
    'main (atomic',
  );
  expect(await node.contents()).toEqual(before);
  expect((await box.tryGit('a', ['push', 'origin', 'heavy', 'main', 'v1'])).status).toBe(1);
  for (const id of [added, ...Object.values(files).map((content) => idOf('blob', Buffer.from(content)))])
    expect(await isStored(client, id)).toBe(false);
  await box.git('a', 'branch', '-qD', 'heavy');
  await expectMirror(box, node.repo, 'a');
  await expectSound(client);
});

test('old large files pass under any path, but not their new versions, however those are sent', async () => {
  const { client } = await published();
  const old = Buffer.from(lines(1000));
  const grown = Buffer.concat([old, Buffer.from('more\n')]);
  /** Pushes a commit with one file. */
  function push(branch: string, content: Buffer, ...entries: Buffer[]) {
    const tree = treeOf(['100644', branch, idOf('blob', content)]);
    const commit = commitOf(idOf('tree', tree));
    const pack = packOf([wholeEntry('commit', commit), wholeEntry('tree', tree), ...entries]);
    return client.push([[`refs/heads/${branch}`, '', idOf('commit', commit)]], pack);
  }
  expect(await push('old', old, wholeEntry('blob', old))).toEqual(['']);
  await client.ask({ pushRules: { maxFileBytes: 1000 } });
  expect(await push('linked', old)).toEqual(['']);
  expect(await push('resent', old, wholeEntry('blob', old))).toEqual(['']);
  expect(await push('thin', grown, thinEntry('blob', grown, old))).toEqual([containing('"thin" in commit')]);

  // A blob that no ref reaches is dropped, or the next push could link to it as an old one.
  expect(await push('stray', old, wholeEntry('blob', grown))).toEqual(['']);
  await expect(push('later', grown)).rejects.toMatchObject({ reason: 'incomplete-history' });

  const [blob, tree] = [idOf('blob', grown), treeOf(['100644', 'in-tree', idOf('blob', grown)])];
  const tag = `object ${blob}\ntype blob\ntag t\ntagger A <a@example.com> 1 +0000\n\nm\n`;
  const updates = [blob, idOf('tree', tree), idOf('tag', tag)].map((id, at) => [`refs/tags/${at}`, '', id]);
  const pack = packOf([wholeEntry('tag', tag), wholeEntry('tree', tree), wholeEntry('blob', grown)]);
  expect(await client.push(updates, pack)).toEqual(Array(3).fill(containing(`the blob ${blob} has`)));
  await client.ask({ pushRules: { maxFileBytes: 0 } });
  expect(await client.push(updates, pack)).toEqual(['', '', '']);
});

test('the built-in rules cost a small push no call to a store, and mark the manifest while they last', async () => {
  const { box, node, client, first } = await published();
  const format = async () =>
    stored.Manifest.decode((await node.folder.meta.get('manifests/80000000'))!.value).format;
  await client.ask({ pushRules: { maxFileBytes: 1000 } });
  await client.ask({ pushRules: { restrict: { pattern: 'refs/tags/*', names: ['Nobody'] } } });
  const second = await box.commit('a', { small: 'text' });
  const pack = await gitPack(box, 'a', second, `^${first}`);
  const calls = await node.count(() => client.push([['refs/heads/main', first, second]], pack));
  expect(calls).toEqual({ 'meta.get': 1, 'chunks.put': 3, 'meta.transact': 1 });
  expect(await format()).toBe(2);
  await client.ask({ pushRules: { maxFileBytes: 0 } });
  expect(await format()).toBe(2);
  await client.ask({ pushRules: { unrestrict: { patterns: ['refs/tags/*'] } } });
  expect(await format()).toBe(1);
});

test('a rule that another node adds just before the commit holds for the push', async () => {
  const { box, node, client, first } = await published();
  const other = await wireClient(box, (await watchedNode(box, { hookHosts })).repo);
  const second = await box.commit('a', { large: lines(200, 1) });
  const pack = await gitPack(box, 'a', second, `^${first}`);
  const addCheck = { endpoint: node.url, rootUrl: node.url };
  const restrict = { pattern: 'refs/heads/*', names: ['*'] };
  for (const [rule, undo, refusal] of [
    [{ maxFileBytes: 1000 }, { maxFileBytes: 0 }, 'lowered during this push'],
    [{ addCheck }, { removeCheck: addCheck.endpoint }, 'added during this push'],
    [{ restrict }, { unrestrict: { patterns: [restrict.pattern] } }, 'a node without tokens knows no names'],
  ] as const) {
    const swap = hold(node, 'meta.transact', ({ put }) => put?.[0]?.key.startsWith('manifests/'));
    const pushing = client.push([['refs/heads/main', first, second]], pack, { who: { name: 'Claimed' } });
    await swap.reached;
    await other.ask({ pushRules: rule });
    swap.release();
    expect(await pushing).toEqual([containing(refusal)]);
    await other.ask({ pushRules: undo });
  }
  expect(await isStored(client, second)).toBe(false);
});

test('only a name that every matching restriction allows creates, moves, deletes or restores a ref', async () => {
  const { box, node, client, first } = await published();
  const second = await box.commit('a', { other: 'x' });
  await box.git('a', 'push', '-q', 'origin', 'main');
  const repo = (...args: string[]) => box.tryGit('a', ['dht', 'repo', ...args]);
  await client.ask({
    pushRules: { restrict: { pattern: 'refs/heads/*', names: ['Ann Lee', 'Bob', 'ci-*'] } },
  });
  expect(await repo('restrict', 'origin', 'größe/*', 'Ann Lee', 'ci-*', 'Eve')).toMatchObject({
    stdout: 'refs/heads/*        "Ann Lee" "Bob" "ci-*"\nrefs/heads/größe/*  "Ann Lee" "ci-*" "Eve"\n',
    stderr: containing('this cluster has no tokens'),
  });
  const dismissed = once(client.socket, 'close');
  const tokens = ['Ann Lee', 'ci-7', 'Bob', 'Eve'].map((name) =>
    createToken(node.folder.meta, { name, grants: ['admin:*'], expires: 0 }),
  );
  await dismissed;
  const [ann, ci, bob, eve] = await Promise.all(
    tokens.map(async (token) => wireClient(box, node.repo, await token)),
  );

  const name = 'refs/heads/größe/1';
  const claim = { who: { name: 'Ann Lee' } };
  for (const [writer, from, to] of [
    [ann, '', first],
    [ci, first, second],
    [ann, second, ''],
  ]) {
    const update = [[name, from, to]];
    expect(await bob.push(update, undefined, claim)).toEqual([
      containing('"Bob" may not write refs/heads/größe/*'),
    ]);
    expect(await eve.push(update, undefined, claim)).toEqual([
      containing('"Eve" may not write refs/heads/*'),
    ]);
    expect(await writer.push(update)).toEqual(['']);
  }
  expect(await eve.push([['refs/tags/free', '', first]])).toEqual(['']);
  const restore = { name: Buffer.from(name), version: 3, expectedId: raw(''), ...claim };
  await expect(bob.ask({ restore })).rejects.toThrow('"Bob" may not write');
  await ann.ask({ pushRules: { unrestrict: { patterns: ['refs/heads/größe/*'] } } });
  expect(node.audited.at(-1)).toMatchObject({ who: 'Ann Lee', unrestricted: ['refs/heads/größe/*'] });
  await bob.ask({ restore });

  const before = await node.contents();
  for (const [pushRules, reason] of [
    [{ restrict: { pattern: 'refs/heads/a b', names: ['Bob'] } }, 'invalid-ref-name'],
    [{ restrict: { pattern: 'refs/heads/a', names: [] } }, 'invalid-argument'],
    [{ restrict: { pattern: 'refs/heads/a', names: ['a\nb'] } }, 'invalid-argument'],
    [{ restrict: { pattern: 'refs/heads/a', names: ['x'.repeat(20_000)] } }, 'too-large'],
    [{ unrestrict: { patterns: ['refs/heads/*', 'refs/heads/absent'] } }, 'pattern-not-found'],
  ])
    await expect(ann.ask({ pushRules })).rejects.toMatchObject({ reason });
  expect(await node.contents()).toEqual(before);
});

test("a mirror's sync is exempt from all rules", async () => {
  const { box, node } = await published({ hookHosts });
  const url = `${node.url}/team/mirror.git`;
  const mirror = await wireClient(box, url);
  await mirror.ask({ create: {} });
  await mirror.ask({ pushRules: { maxFileBytes: 1 } });
  await mirror.ask({ pushRules: { restrict: { pattern: 'refs/*', names: ['Nobody'] } } });
  await mirror.ask({ pushRules: { addCheck: { endpoint: node.url, rootUrl: node.url } } });
  await mirror.ask({ mirror: { upstream: node.repo } });
  await expectMirror(box, url, 'a');
});

test('of a random history, exactly the refs that git finds a large file in are refused', async () => {
  const { box, node, client } = await published();
  const random = new Random(7);
  const commands = [];
  for (let mark = 1; mark <= 80; mark++) {
    const parents = random.sample([...Array(mark - 1).keys()], random.chance(0.3) ? 2 : 1);
    const path = random.pick(['a', 'a/b', 'a/b/c', 'd/b', 'd/e/f']);
    const content = lines(mark > 10 && random.chance(0.2) ? 50 : 20, random.below(3));
    commands.push(
      `commit refs/heads/b${mark}\nmark :${mark}\ncommitter T <t@t> ${random.below(1000)} +0000\ndata 0`,
      ...parents.map((parent, at) => `${at === 0 ? 'from' : 'merge'} :${parent + 1}`),
      `M 100644 inline ${path}\ndata ${content.length}\n${content}`,
    );
  }
  await box.gitBytes('a', ['fast-import', '--quiet'], { input: commands.join('\n') });
  await client.ask({ pushRules: { maxFileBytes: 1000 } });
  const { stdout } = await box.tryGit('a', ['push', '--porcelain', '--all', 'origin']);
  const refused = [...stdout.matchAll(/^!\t(\S+):.*"(.*)" in commit (\w+) /gm)];
  expect(refused.length).toBeGreaterThan(10);
  expect(refused.length).toBeLessThan(70);
  const filter = ['rev-list', '--objects', '--quiet', '--filter=blob:limit=1001', '--filter-print-omitted'];
  for (const [, ref] of refused) expect(await box.git('a', ...filter, ref)).not.toBe('');
  const input = refused.map(([, , path, commit]) => `${commit}:${path}\n`).join('');
  const sizes = await box.gitBytes('a', ['cat-file', '--batch-check=%(objectsize)'], { input });
  for (const size of sizes.toString().trim().split('\n')) expect(Number(size)).toBeGreaterThan(1000);

  await box.git('a', 'branch', '-qD', ...refused.map(([, ref]) => ref.slice('refs/heads/'.length)));
  expect(await box.git('a', ...filter, '--branches=b*')).toBe('');
  await box.git('a', 'remote', 'remove', 'origin');
  await expectMirror(box, node.repo, 'a');
  const large = await box.git('a', 'rev-parse', `${refused[0][3]}:${refused[0][2]}`);
  expect(await isStored(client, large)).toBe(false);
});

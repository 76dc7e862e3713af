import { rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { listRefs } from '../../support/history.ts';
import { HOSTED } from '../../support/upstream.ts';
import { objectIds } from '../node/fixtures.ts';
import { cachedHost, series } from './fixtures.ts';

test.for(['2', '0', 'host without 2'])(
  'every kind of clone is as from the host (protocol %s)',
  async (protocol) => {
    const { box, host, url } = await cachedHost();
    if (protocol.length > 1) host.handle = (request) => void delete request.headers['git-protocol'];
    await box.git(HOSTED, 'config', 'uploadpack.allowAnySHA1InWant', 'true');
    await box.git('source', 'tag', '-a', '-m', 'release', 'v1');
    await host.push({ 'dir/a': 'a\n' }, 'HEAD', 'v1');
    await host.push({ 'dir/a': 'b\n' });
    await host.push({ pull: 'request\n' }, 'HEAD:refs/pull/1/head', 'HEAD:refs/changes/01/1/1');
    const version = ['-c', `protocol.version=${protocol === '0' ? 0 : 2}`];
    const kinds = [['--depth=1'], [], ['--filter=blob:none'], ['--shallow-exclude=v1'], ['--mirror']];
    for (const [at, flags] of kinds.entries()) {
      await box.git('.', ...version, 'clone', '-q', ...flags, url, `cached${at}`);
      await box.git('.', ...version, 'clone', '-q', ...flags, host.url, `direct${at}`);
      expect(await listRefs(box, `cached${at}`)).toEqual(await listRefs(box, `direct${at}`));
      expect(await objectIds(box, `cached${at}`)).toEqual(await objectIds(box, `direct${at}`));
    }
    await box.git('cached0', ...version, 'fetch', '-q', '--unshallow');
    expect(await objectIds(box, 'cached0')).toEqual(await objectIds(box, 'direct1'));
    expect(await box.git('.', ...version, 'ls-remote', '--symref', url)).toBe(
      await box.git('.', ...version, 'ls-remote', '--symref', host.url),
    );
  },
);

test('a read sees each change at the host, and downloads only what is new', async () => {
  const { box, host, node, url } = await cachedHost();
  await box.git('.', 'clone', '-q', url, 'work');
  await box.git('.', 'clone', '-q', url.replace(/\.git$/, ''), 'again');
  expect(host.packs).toBe(1);

  const pushed = await host.push({ a: 'a\n' }, 'HEAD', 'HEAD:refs/heads/topic');
  await box.git('work', 'fetch', '-q');
  expect(await box.git('work', 'rev-parse', 'origin/main', 'origin/topic')).toBe(`${pushed}\n${pushed}`);
  await box.git('source', 'push', '-qf', 'origin', 'HEAD~:main', ':topic');
  await box.git('work', 'fetch', '-q', '--prune');
  expect(await box.git('work', 'branch', '-r', '--contains', pushed)).toBe('');

  // No ref leads to this commit, and a host that speaks version 2 still serves it.
  const dangling = await host.push({ b: 'b\n' }, 'HEAD:refs/heads/gone');
  await box.git('source', 'push', '-q', 'origin', ':gone');
  await box.git('again', 'fetch', '-q', 'origin', dangling);
  await box.git('work', 'fetch', '-q', 'origin', dangling);
  expect(host.packs).toBe(3);
  const unknown = await box.tryGit('work', ['fetch', 'origin', '1'.repeat(40)]);
  expect(unknown.stderr).toMatch(/refuses the fetch: .*not our ref 1111/);

  const reads = (result: string) =>
    series(node, `reads_total{upstream="host",kind="git",result="${result}"}`);
  expect([await reads('miss'), await reads('hit')]).toEqual([3, 2]);
  expect(await series(node, 'saved_bytes_total{upstream="host"}')).toBeGreaterThan(200);
  expect(await series(node, 'requests_total{upstream="host",kind="pack"}')).toBe(3);
});

test.for([2, 0])(
  'a shallow clone gets a new tag of a cached commit, and no deleted one (protocol %i)',
  async (version) => {
    const { box, host, url } = await cachedHost();
    if (version === 0) host.handle = (request) => void delete request.headers['git-protocol'];
    await box.git(HOSTED, 'tag', '-a', '-m', 'early', 'early', 'main');
    await box.git('.', 'clone', '-q', url, 'first');
    await box.git(HOSTED, 'tag', '-d', 'early');
    await box.git(HOSTED, 'tag', '-a', '-m', 'late', 'late', 'main');
    for (const [from, name] of [
      [url, 'cached'],
      [host.url, 'direct'],
    ])
      await box.git('.', 'clone', '-q', '--depth=1', from, name);
    expect(await box.git('cached', 'describe')).toBe('late');
    expect(await objectIds(box, 'cached')).toEqual(await objectIds(box, 'direct'));
  },
);

test('first requests on two nodes cause one download, and are told of it while they wait', async () => {
  const { box, host, node, url, startNode } = await cachedHost();
  const other = url.replace(node.url, (await startNode()).url);
  let release;
  host.packsWaitFor = new Promise((resolve) => (release = resolve));
  const clones = [url, url, other, other].map((from, at) => {
    const trace = box.path(`trace${at}`);
    writeFileSync(trace, '');
    const args = [
      '-c',
      `protocol.version=${at === 1 ? 0 : 2}`,
      'clone',
      '--progress',
      ...(at === 2 ? ['--depth=1'] : []),
    ];
    return { trace, done: box.run('.', 'sh', ['-c', 'git "$@" 2>"$0"', trace, ...args, from, `work${at}`]) };
  });
  const outputs = () =>
    Promise.all(clones.map(async ({ trace }) => (await box.run('.', 'cat', [trace])).stdout));
  await expect
    .poll(outputs)
    .toEqual(clones.map(() => expect.stringContaining(`remote: The cache is downloading from ${host.url}`)));
  await expect.poll(async () => (await outputs()).join()).toContain('Waiting for the host to pack');
  release();
  for (const { done } of clones) expect((await done).status).toBe(0);
  expect(host.packs).toBe(1);
});

test('a read does not share an answer that the host began before it', async () => {
  const { box, host, url } = await cachedHost();
  await box.git('.', 'ls-remote', url);
  let release;
  host.handle = (request, response) => {
    if (request.method !== 'POST') return;
    host.handle = undefined;
    const end = response.end.bind(response);
    response.end = () => (release = end);
  };
  const early = box.git('.', 'ls-remote', url);
  await expect.poll(() => release).toBeDefined();
  const pushed = await host.push({ a: 'a\n' });
  const before = host.requests.length;
  const late = box.git('.', 'ls-remote', url);
  await expect.poll(() => host.requests.length).toBeGreaterThan(before);
  release();
  expect(await early).not.toContain(pushed);
  expect(await late).toContain(`${pushed}\trefs/heads/main`);
});

test('a list of refs that is too long to share reaches each caller whole', async () => {
  const { box, host, url } = await cachedHost();
  const id = await box.git('source', 'rev-parse', 'HEAD');
  const lines = Array.from({ length: 20_000 }, (_, at) => `${id} refs/pull/${100_000 + at}/head\n`);
  writeFileSync(box.path(HOSTED, 'packed-refs'), lines.join(''));
  const expected = await box.git('.', 'ls-remote', host.url);
  const versions = [2, 2, 2, 0, 0, 0];
  const answers = versions.map((version) =>
    box.git('.', '-c', `protocol.version=${version}`, 'ls-remote', url),
  );
  expect((await Promise.all(answers)).map((answer) => answer === expected)).toEqual(versions.map(() => true));
});

test('a repository that is made again, empty and then with other ids, replaces its copy', async () => {
  const { box, host, url } = await cachedHost();
  await box.git('.', 'clone', '-q', url, 'old');
  rmSync(box.path(HOSTED), { recursive: true });
  await box.git('.', 'init', '-q', '--bare', '--object-format=sha256', HOSTED);
  expect(await box.git('.', 'ls-remote', url)).toBe('');
  await box.git('.', 'init', '-q', '--object-format=sha256', 'new');
  const id = await box.commit('new', { a: 'a\n' });
  await box.git('new', 'push', '-q', url, 'main');
  await box.git('.', 'clone', '-q', url, 'work');
  expect(await box.git('work', 'rev-parse', 'HEAD')).toBe(id);
  expect(host.packs).toBe(2);
});

test('a history that a push would be refused for is served, and one branch over a limit stops only itself', async () => {
  const { box, host, url } = await cachedHost({ node: { limits: { objectMib: 1 } } });
  const main = await host.push({ '.gitmodules': '[submodule "a"]\npath = a\nurl = -oProxyCommand=x\n' });
  await host.push({ large: Buffer.alloc(2 ** 21) }, 'HEAD:refs/heads/large');
  await box.git('.', 'clone', '-q', '--single-branch', url, 'work');
  expect(await box.git('work', 'rev-parse', 'HEAD')).toBe(main);
  const { stderr } = await box.tryGit('work', ['fetch', 'origin', 'large']);
  expect(stderr).toMatch(/the cache cannot store .*project\.git: .*--max-object-mib/);
});

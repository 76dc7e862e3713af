import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { twins } from './twins.ts';

const LISTED = ['ls-refs'];
const FETCHED = ['ls-refs', 'fetch'];

test.each(['sha1', 'sha256'])('clone, fetch, pull and ls-remote match HTTP (%s)', async (format) => {
  const { publish, same, prepare, commit, expectSameClones } = await twins();
  await publish(format);
  expect((await same('.', 'ls-remote --symref URL', LISTED)).stdout).toContain('ref: refs/heads/main\tHEAD');
  await same('.', 'ls-remote --tags URL', LISTED);
  expect((await same('.', 'ls-remote --exit-code URL absent', LISTED)).status).toBe(2);
  expect((await same('.', 'clone URL work', FETCHED)).status).toBe(0);
  await same('work', 'fetch', LISTED);

  await commit('other', 'one');
  await prepare('other', 'tag -a -m note café');
  await prepare('other', 'push -q origin main main:topic café');
  await commit('work', 'local');
  expect((await same('work', 'fetch', FETCHED)).stderr).toContain('[new tag]');
  await commit('other', 'two');
  await prepare('other', 'push -q origin main');
  expect((await same('work', 'pull -q --rebase', FETCHED)).status).toBe(0);
  await prepare('other', 'push -q origin :topic');
  expect((await same('work', 'fetch --prune', LISTED)).stderr).toContain('[deleted]');
  expect((await same('work', 'fetch origin absent', LISTED)).status).toBe(128);
  await expectSameClones('work');
});

test('refs are listed in order and by prefix, as they come and go', async () => {
  const { box, each, publish, same, prepare } = await twins();
  await publish();
  const input = Array.from({ length: 2100 }, (_, at) => `create refs/many/${at} HEAD\n`).join('');
  await each((side) => box.gitBytes(`${side}/other`, ['update-ref', '--stdin'], { input }));
  for (const refspecs of ['refs/many/*:refs/many/*', 'main:refs/a/a main:refs/z/z main:a :refs/many/7']) {
    await prepare('other', `push -q origin ${refspecs}`);
    for (const flag of ['--symref', '--heads', '--tags'])
      expect((await same('.', `ls-remote ${flag} URL`, LISTED)).stdout).toContain('refs/');
  }
  await same('other', 'fetch --no-tags URL refs/many/20*:refs/got/* refs/many/2 refs/z/z a', LISTED);
});

test('a repository without branches is cloned as over HTTP', async () => {
  const { same, prepare, commit } = await twins();
  await prepare('.', 'init -q source');
  await commit('source', 'one');
  await prepare('source', 'push -q URL main:refs/other/one');
  expect((await same('.', '-c init.defaultBranch=unused clone URL work', LISTED)).status).toBe(0);
  const [http, dht] = await prepare('work', 'symbolic-ref HEAD');
  expect(dht).toBe(http);
});

test('shallow fetches match HTTP', async () => {
  const { box, publish, same, prepare, commit, expectSameClones } = await twins();
  await publish();
  await same('.', 'clone --depth=1 --no-tags URL work', FETCHED);
  for (const name of ['one', 'two', 'three']) await commit('other', name);
  await prepare('other', 'push -q origin main main~2:refs/heads/base');
  for (const flag of [
    '-q',
    '--deepen=2',
    '--depth=1',
    '--shallow-exclude=base',
    '--shallow-since=2029-01-01',
  ]) {
    expect((await same('work', `fetch ${flag}`, FETCHED)).status).toBe(0);
    await expectSameClones('work');
  }
  await same('work', 'fetch --unshallow', FETCHED);
  await expectSameClones('work');
  expect(existsSync(box.path('dht/work/.git/shallow'))).toBe(false);
});

test('a partial clone, its lazy fetches and --refetch match HTTP', async () => {
  const { publish, same, prepare, expectSameClones } = await twins();
  await publish();
  await same('.', 'clone --filter=blob:none --no-checkout URL work', FETCHED);
  const missing = async () =>
    (await prepare('work', 'rev-list --all --objects --missing=print'))[1].match(/^\?.*/gm) ?? [];
  const [blob] = await missing();
  expect((await same('work', `cat-file -s ${blob.slice(1)}`, ['fetch'])).status).toBe(0);
  await expectSameClones('work');
  await prepare('work', 'config --unset remote.origin.partialclonefilter');
  await same('work', 'fetch --refetch --no-auto-gc', FETCHED);
  expect(await missing()).toEqual([]);
});

test('--negotiate-only names the common commits', async () => {
  const { publish, same, commit, prepare } = await twins();
  await publish();
  await same('.', 'clone -q URL work', FETCHED);
  const command = 'fetch --negotiate-only --negotiation-tip=HEAD origin';
  await same('work', command, ['negotiation']);
  const [, local] = await commit('work', 'local');
  const { stdout } = await same('work', command, ['negotiation']);
  expect(stdout).toContain((await prepare('work', 'rev-parse origin/main'))[1]);
  expect(stdout).not.toContain(local);
});

test('a prefetched push is fetched without a pack, also in a linked worktree', async () => {
  const { agent, publish, same, prepare, commit } = await twins();
  await publish();
  await same('.', 'clone -q URL work', FETCHED);
  await prepare('work', 'worktree add -q ../linked');
  await agent.dht('dht/work', 'register');
  const [, id] = await commit('other', 'one');
  await prepare('other', 'push -q');
  await agent.reaches('dht/work', id);
  expect((await same('linked', 'fetch', LISTED)).stderr).toContain('main       -> origin/main');
});

test('an object that the cluster lacks is refused as over HTTP', async () => {
  const { publish, same } = await twins();
  await publish();
  await same('.', 'clone -q URL work', FETCHED);
  const { status, stderr } = await same('work', `fetch --no-tags origin ${'1'.repeat(40)}`, ['fetch']);
  expect([status, stderr]).toEqual([128, expect.stringContaining('remote error')]);
});

test('what an alternate holds is not fetched again', async () => {
  const { publish, same, prepare, commit } = await twins();
  await publish();
  await prepare('.', 'clone -q URL lender');
  await commit('other', 'one');
  await prepare('other', 'push -q');
  await same('.', 'clone -q --reference lender URL work', FETCHED);
  for (const count of await prepare('work', 'count-objects -v')) expect(count).toMatch(/^in-pack: [34]$/m);
});

test('progress is shown when asked for', async () => {
  const { publish, both } = await twins();
  await publish();
  for (const { stderr } of await both('.', 'clone --progress URL work'))
    expect(stderr).toMatch(/remote: Choosing objects: \d+.*Receiving objects: 100%/s);
});

test('a submodule needs protocol.dht.allow', async () => {
  const { box, plain, remote, served } = await twins();
  await box.git('.', 'init', '-q', 'source');
  await box.commit('source', { file: 'text' });
  await box.git('source', 'push', '-q', plain('dht'), 'main');
  await box.git('.', 'init', '-q', 'outer');
  await box.git('outer', '-c', 'protocol.dht.allow=always', 'submodule', 'add', remote('dht'), 'inner');
  await box.commit('outer', {});
  const clone = ['clone', '-q', '--recurse-submodules', 'outer'];
  expect((await box.tryGit('.', [...clone, 'refused'])).stderr).toContain("transport 'dht' not allowed");
  served();
  await box.git('.', '-c', 'protocol.dht.allow=always', ...clone, 'allowed');
  expect(served()).toEqual(FETCHED);
});

import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { randomHistory } from '../../support/history.ts';
import { twins } from './twins.ts';

const LISTED = ['list for-push'];
const PUSHED = ['list for-push', 'push'];

async function cloned() {
  const pair = await twins();
  await pair.publish();
  await pair.both('.', 'clone -q URL work');
  const hook = (script: string) =>
    pair.each(async (side) =>
      writeFileSync(pair.box.path(side, 'work/.git/hooks/pre-push'), `#!/bin/sh\n${script}\n`, {
        mode: 0o755,
      }),
    );
  return { ...pair, hook };
}

test.each(['sha1', 'sha256'])(
  'a first push creates the repository, and --mirror prunes it (%s)',
  async (objectFormat) => {
    const { box, each, same, prepare, expectSameRemotes, expectSameClones } = await twins();
    await each((side) => randomHistory(box, `${side}/source.git`, { seed: 2, hash: objectFormat }));
    await prepare('source.git', 'branch doomed main');
    expect((await same('source.git', 'push --dry-run --mirror URL', PUSHED)).status).toBe(0);
    expect((await same('.', 'ls-remote URL', ['left to HTTP'])).status).toBe(128);
    expect((await same('source.git', 'push --mirror URL', PUSHED)).status).toBe(0);
    await prepare('source.git', 'branch -D doomed');
    expect((await same('source.git', 'push --mirror --porcelain URL', PUSHED)).stdout).toContain('[deleted]');
    expect(await expectSameRemotes()).toContain('refs/heads/main');
    await prepare('.', 'clone -q --mirror URL copy');
    await expectSameClones('copy');
  },
);

test('updates, deletions, tags and options match HTTP', async () => {
  const { same, commit, prepare, expectSameRemotes, expectSameClones } = await cloned();
  expect((await same('work', 'push', LISTED)).stderr).toContain('up-to-date');
  await commit('work', 'one');
  const before = await expectSameRemotes();
  await same('work', 'push --dry-run origin main main:new', PUSHED);
  expect(await expectSameRemotes()).toBe(before);
  await prepare('work', 'tag -a -m note café');
  for (const command of [
    'push --follow-tags -o one -o twö',
    'push -q -u origin HEAD:refs/heads/é',
    'push -v --porcelain origin main main~1:refs/heads/older HEAD^{tree}:refs/trees/one',
    '-c push.negotiate=true push --atomic origin main:older main:new',
    'push --delete origin new café',
    'push origin :refs/heads/absent',
    'push --tags --signed=false',
  ])
    expect((await same('work', command, PUSHED)).status, command).toBe(0);
  await prepare('work', 'worktree add -q ../linked');
  await commit('linked', 'two');
  await same('linked', 'push origin HEAD@{0}:refs/heads/linked HEAD:refs/heads/head', PUSHED);
  await expectSameRemotes();
  await expectSameClones('work');
});

test('rejections, force and leases match HTTP', async () => {
  const { same, both, commit, prepare, expectSameRemotes } = await cloned();
  const refused = async (command: string, events: string[], reason: string) => {
    const { status, stdout, stderr } = await same('work', command, events);
    expect([status, stdout + stderr]).toEqual([1, expect.stringContaining(reason)]);
  };
  await commit('other', 'theirs');
  await prepare('other', 'push -q origin main main:refs/tags/fixed main~1^{tree}:refs/trees/one');
  await commit('work', 'ours');
  await refused('push', PUSHED, 'fetch first');
  await refused('push --dry-run', PUSHED, 'fetch first');
  await refused('push --porcelain origin main main:beside', PUSHED, 'fetch first');
  await refused('push --force-with-lease', LISTED, 'stale info');
  await refused('push origin main:refs/trees/one', PUSHED, 'needs force');
  await refused('push origin main:refs/tags/fixed', LISTED, 'already exists');
  await refused('push origin main:refs/heads/beside/below', PUSHED, 'remote rejected');
  await refused('push --atomic origin main:refs/heads/beside/below main:fine', PUSHED, 'remote rejected');
  for (const { status, stderr } of await both('work', 'push --atomic origin main main:fine'))
    expect([status, stderr]).toEqual([
      1,
      expect.stringMatching(/^(?=.*atomic push failed).*main \(fetch first\)/s),
    ]);

  await both('work', 'fetch -q');
  await refused('push', LISTED, 'non-fast-forward');
  await refused('push --atomic origin main main:fine', LISTED, 'atomic push failed');
  await refused('push --force-with-lease --force-if-includes', LISTED, 'updated since checkout');
  expect(await expectSameRemotes()).not.toContain('fine');
  expect((await same('work', 'push --force-with-lease', PUSHED)).stderr).toContain('forced update');
  await same('work', 'push --force-with-lease=é: origin main:refs/heads/é', PUSHED);
  expect((await same('work', 'push --force-with-lease origin main~1:refs/heads/é', PUSHED)).status).toBe(0);
  expect((await same('work', 'push --force origin main~1:main main:refs/tags/fixed', PUSHED)).status).toBe(0);
  await expectSameRemotes();
});

test.each(['push', 'push --force-with-lease', 'push --force'])(
  '%s keeps a push that lands after the refs were listed',
  async (command) => {
    const { same, commit, hook, expectSameRemotes } = await cloned();
    const [, theirs] = await commit('other', 'theirs');
    await commit('work', 'ours');
    await hook('unset GIT_DIR; git -C ../other push -q');
    expect((await same('work', command, PUSHED)).status).toBe(1);
    expect(await expectSameRemotes()).toContain(`${theirs}\trefs/heads/main`);
  },
);

test('a source that a hook rewinds is judged again', async () => {
  const { same, commit, hook, expectSameRemotes } = await cloned();
  const before = await expectSameRemotes();
  await commit('work', 'ours');
  await hook('git update-ref refs/heads/main main~2');
  expect((await same('work', 'push', PUSHED)).stderr).toContain('non-fast-forward');
  expect(await expectSameRemotes()).toBe(before);
});

test('a partial clone pushes to its promisor through the agent, and elsewhere over HTTP', async () => {
  const { box, node, both, same, commit, served } = await cloned();
  await both('.', 'clone -q --filter=blob:none URL partial');
  const [, id] = await commit('partial', 'one');
  expect((await same('partial', 'push', PUSHED)).status).toBe(0);
  await box.git('dht/partial', 'push', '-q', `dht::${node.repo('fork')}`, 'main');
  expect(served()).toContain('left to HTTP');
  expect(await box.git('.', 'ls-remote', node.repo('fork'))).toContain(id);
});

test('a shallow clone pushes, with progress', async () => {
  const { both, commit, expectSameRemotes } = await cloned();
  await both('.', 'clone -q --depth=1 URL shallow');
  const [, id] = await commit('shallow', 'one');
  for (const { stderr } of await both('shallow', 'push --progress'))
    expect(stderr).toContain('Writing objects: 100%');
  expect(await expectSameRemotes()).toContain(id);
});

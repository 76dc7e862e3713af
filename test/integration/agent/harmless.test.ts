// The agent must change nothing that the user's own git would do. Some of these cases need a newer git to go wrong,
// and `.ci/run` runs them with the newest.
import { existsSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { expect, test } from 'vitest';
import { isMaintenanceRunning } from '../../../agent/git/packs.ts';
import { Repository } from '../../../agent/git/repository.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED } from '../../support/upstream.ts';
import { plainProject, project } from './project.ts';

/** A project on either kind of remote. `push` makes a commit on main. */
async function hosted(kind: string) {
  if (kind === 'node') return project();
  const { box, agent, host } = await plainProject();
  await box.git(HOSTED, 'config', 'uploadpack.allowFilter', 'true');
  let changes = 0;
  async function registered(folder = 'work', ...flags: string[]) {
    await box.git('.', 'clone', '-q', ...flags, host.url, folder);
    await agent.dht(folder, 'register');
    await agent.dht(folder, 'prefetch');
  }
  return { box, agent, url: host.url, registered, push: () => host.push({ change: `${++changes}` }) };
}

const KINDS = ['node', 'plain host'];

test.each(KINDS)("git gc keeps the user's own commit in a partial clone of a %s", async (kind) => {
  const { box, agent, url, push } = await hosted(kind);
  await box.git('.', 'clone', '-q', '--filter=blob:none', url, 'work');
  const mine = await box.commit('work', { mine: '1' });
  await box.git('work', 'gc', '-q');
  await box.git('work', 'push', '-q');
  await box.git('source', 'pull', '-q', 'origin', 'main');
  await push();
  await agent.dht('work', 'register');
  await agent.dht('work', 'prefetch');
  await agent.dht('.', 'agent', 'stop');
  await box.git('work', 'pull', '-q');
  await box.git('work', 'gc', '-q', '--prune=now');
  expect(await box.git('work', 'cat-file', '--batch-all-objects', '--batch-check')).toContain(mine);
});

test('a partial clone is prefetched from a fork whose deltas are on blobs that it lacks', async () => {
  const { box, agent, host, call, registered } = await plainProject();
  await box.git(HOSTED, 'config', 'uploadpack.allowFilter', 'true');
  await host.push({ file: 'line\n'.repeat(500) });
  await registered(host.url, '--filter=blob:none', '--no-checkout');
  const id = await box.commit('source', { file: 'line\n'.repeat(501) });
  await box.git('.', 'clone', '-q', '--bare', 'source', 'served/fork.git');
  await box.git('work', 'remote', 'add', 'fork', host.url.replace('project', 'fork'));
  expect((await call('prefetch')).failures).toEqual([]);
  expect((await agent.prefetched('work'))['refs/prefetch/remotes/fork/main']).toBe(id);
  await box.git('work', 'fsck', '--connectivity-only');
});

test.each(KINDS)('no hook runs for a prefetch from a %s, nor for unregistering', async (kind) => {
  const { box, agent, push, registered } = await hosted(kind);
  await registered();
  // A prefetch that had begun would not know the hooks yet.
  await agent.dht('work', 'pause');
  const id = await push();
  for (const [scope, name] of [
    ['--global', 'all'],
    ['--local', 'a=b.c'],
  ]) {
    await box.git('work', 'config', scope, `hook.${name}.event`, 'reference-transaction');
    await box.git('work', 'config', scope, `hook.${name}.command`, `touch '${box.path('ran')}'; :`);
  }
  await agent.dht('work', 'prefetch');
  await agent.reaches('work', id);
  await agent.dht('work', 'unregister');
  expect(existsSync(box.path('ran'))).toBe(false);
});

test('a bare repository works where git uses one only if it is named', async () => {
  const { box, agent, url, push } = await project();
  await box.git('.', 'config', '--global', 'safe.bareRepository', 'explicit');
  await agent.dht(
    '.',
    'clone',
    '--bare',
    '-c',
    'remote.origin.fetch=+refs/heads/*:refs/remotes/origin/*',
    url,
    'bare',
  );
  const id = await push();
  await box.git('.', '--git-dir=bare', 'dht', 'prefetch');
  expect(await box.git('.', '--git-dir=bare', 'rev-parse', 'refs/prefetch/remotes/origin/main')).toBe(id);
  await agent.dht('bare', 'unregister');
});

test('prefetched refs go with their remote or refspec, also if the agent was not running', async () => {
  const { box, agent, url, push, registered } = await project();
  await push('main', 'topic');
  await registered();
  const names = async () =>
    Object.keys(await agent.prefetched('work')).map((name) => name.slice('refs/prefetch/remotes/'.length));
  await box.git('work', 'remote', 'add', 'fork', url);
  await box.git('work', 'remote', 'rename', 'origin', 'home');
  await expect.poll(names).toEqual(['fork/main', 'fork/topic', 'home/main', 'home/topic']);
  await box.git('work', 'remote', 'set-branches', 'fork', 'topic');
  await expect.poll(names).toEqual(['fork/topic', 'home/main', 'home/topic']);
  await agent.dht('.', 'agent', 'stop');
  for (const remote of ['fork', 'home']) await box.git('work', 'remote', 'remove', remote);
  await agent.dht('.', 'agent', 'start');
  await expect.poll(names).toEqual([]);
});

test.each(KINDS)(
  'a --mirror clone of a %s gets objects, once each, and no refs that git push would send',
  async (kind) => {
    const { box, agent, url, push, registered } = await hosted(kind);
    await box.git('source', 'push', '-q', 'origin', 'main:refs/prefetch/theirs');
    await registered('work', '--mirror');
    await box.git('work', 'update-ref', 'refs/prefetch/heads/main', 'main');
    const stored = async () =>
      Number(/in-pack: (\d+)/.exec(await box.git('work', 'count-objects', '-v'))![1]);
    const growth = [];
    for (let count = 0; count < 3; count++) {
      const [before, id] = [await stored(), await push()];
      await agent.dht('work', 'prefetch');
      await box.git('work', 'cat-file', '-e', id);
      growth.push((await stored()) - before);
    }
    // A thin pack is completed with its bases.
    expect(Math.max(...growth)).toBeLessThanOrEqual(growth[0] + 2);
    expect(await agent.dht('work', 'status')).toContain('Only objects are prefetched');
    await box.git('work', 'fetch', '-q');
    await box.git('work', 'push', '-q');
    expect((await box.git('.', 'ls-remote', url, 'refs/prefetch/*')).replace(/^\w+\t/gm, '')).toBe(
      'refs/prefetch/theirs',
    );
  },
);

test('a remote that mirrors all refs on a push takes the prefetched ones away', async () => {
  const { box, agent, registered } = await project();
  await registered();
  await box.git('work', 'config', 'remote.backup.push', '+refs/*:refs/*');
  await expect.poll(() => agent.prefetched('work')).toEqual({});
  await box.git('work', 'config', '--unset', 'remote.backup.push');
  await expect.poll(async () => Object.keys(await agent.prefetched('work'))).toHaveLength(1);
});

test("locks are judged as Git's own maintenance judges them", async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q', '--bare', 'bare');
  const dead = Number((await box.run('.', 'sh', ['-c', 'echo $$'])).stdout);
  for (const [content, running] of [
    [`${process.pid} ${hostname()}`, true],
    [`${dead} another-host`, true],
    [`${dead} ${hostname()}`, false],
    ['', false],
  ]) {
    writeFileSync(box.path('bare/gc.pid'), content);
    expect([content, isMaintenanceRunning(new Repository(box.path('bare')))]).toEqual([content, running]);
    expect((await box.tryGit('bare', ['gc', '-q'])).stderr.includes('already running')).toBe(running);
  }
  writeFileSync(box.path('bare/objects/maintenance.lock'), '');
  expect(isMaintenanceRunning(new Repository(box.path('bare')))).toBe(true);
});

test.each(KINDS)('a prefetch from a %s leaves the disk its free space', async (kind) => {
  const { box, agent, push, registered } = await hosted(kind);
  box.env.GIT_DHT_MIN_FREE_MIB = String(2 ** 31);
  await registered();
  const packs = readdirSync(box.path('work/.git/objects/pack'));
  await push();
  expect((await agent.tryDht('work', 'prefetch')).stderr).toContain('would leave the disk with less than');
  expect([readdirSync(box.path('work/.git/objects/pack')), agent.litter('work')]).toEqual([packs, []]);
});

test("prefetched packs are as private as the repository's own", async () => {
  const { box, agent, url, push } = await project();
  await box.run('.', 'sh', ['-c', 'umask 022; git dht agent start; umask 077; git dht clone "$0" work', url]);
  await agent.reaches('work', await push());
  const folder = box.path('work/.git/objects/pack');
  const packs = readdirSync(folder).filter((name) => /\.(pack|idx)$/.test(name));
  expect(packs.map((name) => statSync(`${folder}/${name}`).mode & 0o777)).toEqual([
    0o400, 0o400, 0o400, 0o400,
  ]);
});

test('git fetch leaves moved submodules ready to check out, and a ref waits for one that cannot be prefetched', async () => {
  const { box, agent, node, url } = await project();
  /** Points the submodule `child` of `parent` at a new commit. */
  async function move(parent: string, child: string, refspec = 'main') {
    const id = await box.commit(child, { file: String(Math.random()) });
    await box.git(child, 'push', '-q', node.repo(`team/${child}`), refspec);
    writeFileSync(
      box.path(parent, '.gitmodules'),
      `[submodule "name/of ${child}"]\npath = ${child}\nurl = ../${child}.git\n`,
    );
    await box.run(parent, 'mkdir', ['-p', child]);
    await box.git(parent, 'update-index', '--add', '--cacheinfo', `160000,${id},${child}`);
    await box.commit(parent, {});
    return id;
  }
  async function publish(refspec?: string) {
    const ids = [await move('lib', 'inner'), await move('source', 'lib', refspec)];
    await box.git('source', 'push', '-q', 'origin', 'main');
    return ids;
  }
  async function expectCheckout(ids: string[]) {
    await box.git('work', 'fetch', '-q');
    await box.git('work', 'checkout', '-q', '--recurse-submodules', 'origin/main');
    expect([
      await box.git('work/lib/inner', 'rev-parse', '@'),
      await box.git('work/lib', 'rev-parse', '@'),
    ]).toEqual(ids);
  }
  for (const name of ['lib', 'inner']) await box.git('.', 'init', '-q', name);
  await publish();
  await agent.dht('.', 'clone', '--recurse-submodules', url, 'work');

  const ids = await publish();
  const tip = await box.git('source', 'rev-parse', 'main');
  await agent.reaches('work', tip);
  await expectCheckout(ids);

  const unlisted = await publish('main:refs/review/1');
  expect((await agent.tryDht('work', 'prefetch')).stderr).toMatch(
    /refs\/heads\/main: the submodule lib lacks .* left to "git fetch"/,
  );
  await agent.reaches('work', tip);
  await expectCheckout(unlisted);
  await agent.dht('work', 'prefetch');

  await agent.dht('work', 'unregister');
  for (const folder of ['work/lib', 'work/lib/inner']) expect(await agent.prefetched(folder)).toEqual({});
});

test('git fetch still reports a changed submodule that a sparse checkout has no folder for', async () => {
  const { box, agent, url, registered } = await project();
  async function move(id: string) {
    await box.git('source', 'update-index', '--add', '--cacheinfo', `160000,${id.repeat(40)},vendor/lib`);
    await box.git('source', 'commit', '-qm', 'move');
    await box.git('source', 'push', '-q', 'origin', 'main');
  }
  await box.commit('source', { '.gitmodules': '[submodule "lib"]\npath = vendor/lib\nurl = ../lib.git\n' });
  await move('1');
  await box.git('.', 'clone', '-q', '--sparse', url, 'alone');
  await registered('work', '--sparse');
  await move('2');
  expect((await agent.tryDht('work', 'prefetch')).stderr).toContain('vendor/lib, which git cannot access');
  expect(await box.tryGit('work', ['fetch'])).toEqual(await box.tryGit('alone', ['fetch']));
});

import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MAX_OWN_PACKS } from '../../../agent/git/packs.ts';
import { project } from './project.ts';

const PREFIX = 'refs/prefetch/remotes/origin/';

/** Runs `git fetch`, and returns the packs and loose objects that it added. */
async function downloadedByFetch(box, repo = 'work') {
  const files = () => readdirSync(box.path(repo, '.git/objects'), { recursive: true });
  const before = files();
  const trace = box.path('trace');
  await box.gitBytes(repo, ['fetch', '-q'], { env: { GIT_TRACE_PACKET: trace } });
  const wants = readFileSync(trace, 'utf8').match(/> want \w+/g) ?? [];
  rmSync(trace);
  return [...wants, ...files().filter((file) => !before.includes(file))];
}

test('a push reaches refs/prefetch/, and the fetch after it downloads nothing, not even tags', async () => {
  const { box, agent, first, push, registered } = await project();
  await registered();
  await box.commit('source', { tagged: 'in the middle of the range' });
  await box.git('source', 'tag', '-a', '-m', 'middle', 'middle');
  await box.git('source', 'tag', '-a', '-m', 'old', 'old', first);
  await box.git('source', 'tag', '-a', '-m', 'nested', 'nested', 'old');
  const id = await box.commit('source', { b: '2' });
  await box.git('source', 'push', '-q', '--atomic', '--tags', 'origin', 'main');
  await agent.reaches('work', id);
  await expect.poll(() => agent.litter('work')).toEqual([]);
  expect(await box.git('work', 'tag')).toBe('');
  expect(await downloadedByFetch(box)).toEqual([]);
  expect(await box.git('work', 'tag')).toBe('middle\nnested\nold');

  await box.git('source', 'tag', '-a', '-m', 'alone', 'alone');
  await box.git('source', 'push', '-q', 'origin', 'alone');
  const tag = await box.git('source', 'rev-parse', 'alone');
  await expect.poll(async () => (await box.tryGit('work', ['cat-file', '-e', tag])).status).toBe(0);

  await agent.dht('work', 'unregister');
  await push();
  expect(await downloadedByFetch(box)).not.toEqual([]);
});

test('it writes only packs and refs/prefetch/, runs no hook, and works during a rebase', async () => {
  const { box, agent, push, registered } = await project();
  await registered();
  await box.commit('work', { mine: '1' });
  await box.git('work', 'fetch');
  await box.git('work', '-c', 'sequence.editor=echo break >', 'rebase', '-i', 'HEAD~');
  writeFileSync(box.path('work/.git/index.lock'), '');
  writeFileSync(box.path('work/.git/hooks/reference-transaction'), '#!/bin/sh\nexit 1\n', { mode: 0o755 });
  const snapshot = () =>
    readdirSync(box.path('work'), { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile() && !/\.git\/(objects|refs\/prefetch)/.test(entry.parentPath))
      .map(({ parentPath, name }) => [name, readFileSync(`${parentPath}/${name}`, 'hex')]);
  const before = snapshot();
  await agent.reaches('work', await push());
  // This waits until the prefetch has removed its temporary folder.
  await agent.dht('work', 'prefetch');
  expect(snapshot()).toEqual(before);
});

test('refspecs map as for git fetch --prefetch, and a change of them is noticed', async () => {
  const { box, agent, push, registered } = await project();
  await push('main', 'team/a-ok', 'team/b', 'wip/x', 'café');
  await box.git('source', 'push', '-q', 'origin', 'HEAD:refs/pull/1/head', 'HEAD:refs/tags/v1');
  await registered();
  const cases = [
    ['+refs/heads/*:refs/remotes/origin/*', '^refs/heads/wip/*', '^refs/heads/team/b'],
    ['refs/pull/*/head:refs/pr/*', 'refs/tags/*:refs/tags/*', 'refs/heads/team/*-ok:refs/ok/*'],
    ['main:short', 'HEAD:refs/their/head', 'refs/heads/wip/x'],
  ];
  for (const [number, refspecs] of cases.entries()) {
    const oracle = `oracle${number}`;
    const stale = Object.keys(await agent.prefetched('work'));
    await box.git('.', 'init', '-q', oracle);
    await box.git(oracle, 'remote', 'add', 'origin', await box.git('work', 'remote', 'get-url', 'origin'));
    await box.git(oracle, 'config', '--unset-all', 'remote.origin.fetch');
    for (const refspec of refspecs) await box.git(oracle, 'config', '--add', 'remote.origin.fetch', refspec);
    await box.git(oracle, 'fetch', '-q', '--prefetch');
    const expected = await agent.prefetched(oracle);
    expect(Object.keys(expected).length).toBeGreaterThan(1);

    writeFileSync(box.path('work/.git/config'), readFileSync(box.path(oracle, '.git/config')));
    const left = (name) => number > 0 && stale.includes(name);
    await expect
      .poll(async () => Object.entries(await agent.prefetched('work')).filter(([name]) => !left(name)))
      .toEqual(Object.entries(expected));
  }
});

test('a single-branch clone gets nothing of other branches, and skipFetchAll stops it', async () => {
  const { box, agent, push, registered } = await project();
  await registered('work', '--single-branch');
  const id = await push();
  const other = await push('other');
  await agent.dht('work', 'prefetch');
  expect(await agent.prefetched('work')).toEqual({ [`${PREFIX}main`]: id });
  expect((await box.tryGit('work', ['cat-file', '-e', other])).status).toBe(1);

  await box.git('work', 'config', 'remote.origin.skipFetchAll', 'true');
  await push();
  expect((await agent.tryDht('work', 'prefetch')).stderr).toMatch(/skipFetchAll/);
  await agent.reaches('work', id);
});

test('url.*.insteadOf and a dht:: prefix lead to the same cluster', async () => {
  const { box, node, agent, push, registered } = await project();
  await registered();
  await box.git('work', 'config', '--global', `url.dht::${node.url}/.insteadOf`, 'corp:');
  await box.git('work', 'remote', 'set-url', 'origin', 'corp:team/project.git');
  await agent.reaches('work', await push());
  expect((await agent.remote('work')).url).toBe(`dht::${node.repo()}`);
});

test('it prunes first, follows a forced push, and tells subscribers what moved', async () => {
  const { box, agent, first, push, registered } = await project();
  const old = await push('main', 'a');
  await registered();
  const client = await agent.client();
  const moved = [];
  client.onEvent((event) => event.type === 'prefetched' && moved.push(...event.moved));
  await client.call('subscribe', {});

  await agent.call('pause', { path: box.path('work') });
  await box.git('source', 'reset', '-q', '--hard', first);
  await box.git('source', 'push', '-q', 'origin', ':a');
  const id = await push('main', 'a/b');
  await agent.call('resume', { path: box.path('work') });
  await expect
    .poll(() => moved)
    .toEqual([
      { ref: `${PREFIX}a`, source: 'refs/heads/a', oldId: old },
      { ref: `${PREFIX}a/b`, source: 'refs/heads/a/b', newId: id },
      { ref: `${PREFIX}main`, source: 'refs/heads/main', oldId: old, newId: id },
    ]);
  expect(await agent.prefetched('work')).toEqual({ [`${PREFIX}a/b`]: id, [`${PREFIX}main`]: id });
});

test('a ref that cannot be written is reported, and the others move', async () => {
  const { box, agent, push, registered } = await project();
  await registered();
  await box.git('work', 'config', 'core.ignoreCase', 'true');
  const lock = box.path('work/.git', PREFIX, 'locked.lock');
  writeFileSync(lock, '');
  const id = await push('main', 'Foo', 'foo', 'locked');
  await expect
    .poll(async () => (await agent.remote('work')).problems.map(({ ref }) => ref))
    .toEqual(['refs/heads/foo', 'refs/heads/locked']);
  expect(await agent.prefetched('work')).toEqual({ [`${PREFIX}Foo`]: id, [`${PREFIX}main`]: id });
  expect(await agent.dht('work', 'status')).toMatch(/refs\/heads\/foo: .*same place as refs\/heads\/Foo/);

  utimesSync(lock, 0, 0);
  await agent.reaches('work', id, 'locked');
});

test('it keeps its packs few, merges no others, and waits for git gc', async () => {
  const { box, agent, push, registered } = await project();
  await registered('work', '-c', 'fetch.unpackLimit=1');
  const packs = () =>
    readdirSync(box.path('work/.git/objects/pack')).filter((file) => file.endsWith('.pack'));
  const [cloned] = packs();
  await agent.reaches('work', await push());
  await expect.poll(() => agent.litter('work')).toEqual([]);
  const kept = packs().find((pack) => pack !== cloned);
  writeFileSync(box.path('work/.git/objects/pack', kept.replace('.pack', '.keep')), '');
  writeFileSync(box.path('work/.git/gc.pid'), '1 elsewhere');
  for (let count = 0; count <= MAX_OWN_PACKS; count++) await agent.reaches('work', await push());
  await agent.dht('work', 'prefetch');
  expect(packs()).toHaveLength(MAX_OWN_PACKS + 3);

  rmSync(box.path('work/.git/gc.pid'));
  await agent.reaches('work', await push());
  await agent.dht('work', 'prefetch');
  expect(packs().length).toBeLessThan(MAX_OWN_PACKS);
  expect(packs()).toEqual(expect.arrayContaining([cloned, kept]));
  await box.git('work', 'fsck', '--full');
});

test('git gc beside a stream of pushes loses nothing', async () => {
  const { box, agent, push, registered } = await project();
  await registered();
  let id;
  for (let count = 0; count < 5; count++) [id] = await Promise.all([push(), box.git('work', 'gc', '-q')]);
  await agent.reaches('work', id);
  await box.git('work', 'fsck', '--full');
});

test('a shallow clone stays shallow and whole', async () => {
  const { box, agent, first, push, registered } = await project();
  await push();
  await registered('work', '--depth=1', '--no-single-branch');
  const boundary = readFileSync(box.path('work/.git/shallow'), 'utf8');
  await agent.reaches('work', await push());
  expect((await box.tryGit('work', ['cat-file', '-e', first])).status).toBe(1);

  await box.git('source', 'reset', '-q', '--hard', first);
  await agent.reaches('work', await push('below'), 'below');
  expect(readFileSync(box.path('work/.git/shallow'), 'utf8')).toBe(boundary);
  await box.git('work', 'fsck', '--full');
});

test('a partial clone gets no blobs', async () => {
  const { box, agent, push, registered } = await project();
  await registered('work', '--filter=blob:none');
  const id = await push();
  await agent.reaches('work', id);
  const blob = await box.git('source', 'rev-parse', 'HEAD:folder/file');
  expect(await box.git('work', 'rev-list', '--objects', '--missing=print', id)).toContain(`?${blob}`);
  await box.git('work', 'fsck', '--full');
  await box.git('work', 'gc', '-q');
});

test('a repository with only local refs in common gets just what is new', async () => {
  const { box, agent, url, push } = await project();
  await box.git('.', 'clone', '-q', '-o', 'disk', 'source', 'work');
  await box.commit('work', { mine: '1' });
  await box.git('work', 'remote', 'remove', 'disk');
  await box.git('work', 'remote', 'add', 'origin', url);
  await push();
  const client = await agent.client();
  const objects = [];
  client.onEvent((event) => event.type === 'prefetched' && objects.push(event.objects));
  await client.call('subscribe', {});
  await agent.dht('work', 'register');
  await expect.poll(() => objects).toEqual([4]);
});

test("the starter's Git variables reach no other repository", async () => {
  const { box, agent, push, registered } = await project();
  mkdirSync(box.path('elsewhere'));
  const env = {
    GIT_DIR: box.path('source/.git'),
    GIT_OBJECT_DIRECTORY: box.path('elsewhere'),
    GIT_CONFIG_PARAMETERS: "'remote.origin.skipfetchall'='true'",
  };
  await box.run('.', 'git-dht', ['agent', 'start'], { env });
  await registered();
  await agent.reaches('work', await push());
  expect(readdirSync(box.path('elsewhere'))).toEqual([]);
  expect(existsSync(box.path('source/.git/refs/prefetch'))).toBe(false);
});

test('kill -9 at each stage of a prefetch leaves no broken ref and no lasting litter', async () => {
  const { box, agent, push, registered } = await project();
  await registered();
  // This git kills the agent as soon as the agent starts the chosen command, and then runs that command.
  const git = (await box.run('.', 'sh', ['-c', 'command -v git'])).stdout.trim();
  const script = `#!/bin/sh
stage=$(cat "$HOME/stage" 2>/dev/null) && case "$*" in *core.hooksPath*"$stage"*)
  rm "$HOME/stage"; [ -e "$HOME/after" ] && { '${git}' "$@"; kill -9 $PPID; exit; }; kill -9 $PPID
esac
exec '${git}' "$@"
`;
  mkdirSync(box.path('bin'));
  writeFileSync(box.path('bin/git'), script, { mode: 0o755 });
  const start = () =>
    box.run('.', 'git-dht', ['agent', 'start'], { env: { PATH: `${box.path('bin')}:${box.env.PATH}` } });
  await agent.dht('.', 'agent', 'stop');
  await start();
  for (const after of [false, true]) {
    if (after) writeFileSync(box.path('after'), '');
    for (const stage of ['index-pack', 'pack-objects --revs', 'update-ref']) {
      const client = await agent.client();
      await client.call('prefetch', { path: box.path('work') });
      writeFileSync(box.path('stage'), stage);
      const id = await push();
      await client.closed;
      await box.git('work', 'fsck', '--full');
      await start();
      await agent.reaches('work', id);
      await expect.poll(() => agent.litter('work')).toEqual([]);
    }
  }
});

import { existsSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { numbered, team } from './team.ts';

const unsaved = (file: string, text: string) => ({ unsaved: [{ file, base64: btoa(text) }] });

test.each(['sha1', 'sha256'])(
  'unsaved, uncommitted, staged and committed work all count (%s)',
  async (format) => {
    const { agent, call, git, push, write, forecast } = await team({ init: [`--object-format=${format}`] });
    const id = await push('topic', { a: `new first line\n${numbered({ 10: 'theirs' })}` }, { from: 'main' });
    await push('quiet', { a: numbered({ 20: 'elsewhere' }) }, { from: 'main' });
    expect(await forecast()).toEqual([]);

    const mine = numbered({ 10: 'mine' });
    const expected = ['origin/quiet ~a', 'origin/topic a 10'];
    expect(await forecast(unsaved('a', mine))).toEqual(expected);
    expect(await forecast({ saved: [] })).toEqual([]);
    write('a', mine);
    expect(await forecast({ saved: ['a'] })).toEqual(expected);
    expect(await forecast()).toEqual(expected);
    expect(await forecast(unsaved('a', numbered()))).toEqual([]);
    await git('add', 'a');
    expect(await forecast()).toEqual(expected);
    await git('commit', '-qm', 'Mine');
    expect(await forecast({ saved: [] })).toEqual(expected);

    const { branches } = await call('conflicts');
    expect(branches.find(({ name }) => name === 'origin/topic').conflicts[0].regions).toMatchObject([
      { line: 10, lines: 1, theirs: 'theirs\n', commit: { id, author: 'Developer' } },
    ]);
    const versions = await call('conflictVersions', { name: 'origin/topic', unmerged: 'a' });
    expect([versions.base, versions.ours].map(({ base64 }) => atob(base64))).toEqual([numbered(), mine]);
    expect(atob(versions.theirs.base64)).toContain('theirs');
    expect(atob(versions.merged.base64)).toBe(`new first line\n${mine}`);
    await expect(call('conflictVersions', { name: 'origin/quiet', unmerged: 'a' })).rejects.toMatchObject({
      code: 'NOT_FOUND',
    });

    expect(await agent.dht('work', 'conflicts')).toMatch(
      /^origin\/topic\n {2}conflict {2}a {2}line 10 \(Developer, .*\)$/,
    );
    expect(await agent.dht('work', 'conflicts', '--overlaps')).toContain('origin/quiet\n  overlap  a');
    const { status, stdout } = await agent.tryDht('work', 'conflicts', '--json', '--exit-code');
    expect([status, JSON.parse(stdout).branches.map(({ name }) => name)]).toEqual([1, ['origin/topic']]);
  },
);

test('a conflict with the default branch alone is not mine, and mine with it is told once', async () => {
  const { git, push, write, forecast, first } = await team();
  await push('older', { a: numbered({ 5: 'older' }) }, { from: first });
  await push('main', { a: numbered({ 5: 'main' }) });
  await git('pull', '-q');
  write('a', numbered({ 5: 'main', 25: 'mine' }));
  expect(await forecast()).toEqual(['origin/older ~a']);
  write('a', numbered({ 5: 'mine' }));
  expect(await forecast()).toEqual(['origin/older a 5']);

  write('a', numbered({ 5: 'main', 25: 'mine' }));
  await git('switch', '-qc', 'mine');
  await push('main', { a: numbered({ 5: 'main', 25: 'main again' }) }, { by: 'Maintainer' });
  await push('main', { a: numbered({ 5: 'main', 15: 'unrelated', 25: 'main again' }) }, { by: 'Designer' });
  await push(
    'newer',
    { a: numbered({ 1: 'newer', 5: 'main', 15: 'unrelated', 25: 'main again' }) },
    { from: 'main' },
  );
  await push('apart', { c: '' }, { from: 'main' });
  expect(await forecast()).toEqual(['origin/main a 25', 'origin/newer ~a', 'origin/older ~a']);
});

test.each([0, 60])(
  'the conflict names the author of the lines, not of the newest commit (%i more)',
  async (more) => {
    const { box, call, other, push, write } = await team();
    await push('main', { a: numbered({ 5: 'theirs' }) }, { by: 'Maintainer' });
    await push('main', { a: numbered({ 5: 'theirs', 20: 'later' }) }, { by: 'Designer' });
    const empty = `commit refs/heads/main\ncommitter Tester <> now\ndata 0\n`;
    const input = `reset refs/heads/main\nfrom ${await other.git('rev-parse', 'main')}\n${empty.repeat(more)}`;
    await box.gitBytes('source', ['fast-import', '--quiet', '--date-format=now'], { input });
    await push('main', { c: '' }, { by: 'Tester' });
    write('a', numbered({ 5: 'mine' }));
    expect((await call('conflicts')).branches).toMatchObject([
      {
        role: 'upstream',
        conflicts: [{ commit: { author: 'Designer' }, regions: [{ commit: { author: 'Maintainer' } }] }],
      },
    ]);
    expect((await call('fileActivity', { file: 'a' })).branches).toMatchObject([
      { name: 'origin/main', commit: { author: 'Designer' } },
    ]);
    expect((await call('fileActivity', { file: 'b' })).branches).toEqual([]);
  },
);

test('renames are followed: theirs, mine, and one on the default branch between us', async () => {
  const { git, other, push, write, forecast, first } = await team();
  await other.git('mv', 'a', 'renamed');
  await push('renamer', { renamed: numbered({ 10: 'theirs' }) }, { from: 'HEAD' });
  await push('editor', { a: numbered({ 10: 'edited' }) }, { from: first });
  write('a', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/editor a 10', 'origin/renamer a 10']);

  await other.git('push', '-q', 'origin', ':renamer');
  await git('mv', 'a', 'moved');
  await other.git('checkout', '-q', 'main');
  await other.git('mv', 'a', 'moved');
  await push('main', {});
  expect(await forecast()).toEqual(['origin/editor moved 10', 'origin/main ~a', 'origin/main ~moved']);

  await git('reset', '-q', '--hard');
  await git('pull', '-q');
  write('moved', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/editor moved 10']);
});

test("merged, squash-merged, rebased, deleted and stale branches and the user's own do not count", async () => {
  const { box, agent, call, git, other, push, write, forecast, incoming, first } = await team();
  const lines = { merged: 3, squashed: 7, rebased: 11, deleted: 15, own: 19, open: 23 };
  for (const [name, line] of Object.entries(lines)) {
    const by = name === 'own' ? 'Test' : 'Developer';
    await other.push(name, { [name]: '' }, { from: first, by });
    await other.push(name, { a: numbered({ [line]: name }) }, { by });
  }
  box.env.GIT_COMMITTER_DATE = '2001-01-01T00:00:00Z';
  await other.push('stale', { a: numbered({ 27: 'stale' }) }, { from: first });
  delete box.env.GIT_COMMITTER_DATE;
  // The agent must not have seen the stale branch being pushed.
  await call('unregister');
  await git('fetch', '-q');
  await call('register');
  await other.git('checkout', '-q', 'main');
  await other.git('merge', '-q', '--no-ff', '-m', 'Merge', 'merged');
  await other.git('merge', '-q', '--squash', 'squashed');
  await other.git('commit', '-qm', 'Squashed');
  await other.git('cherry-pick', `${first}..rebased`);
  await other.git('push', '-q', 'origin', ':deleted');
  // The default branch goes on to change the very lines that it has taken over.
  await push('main', { a: numbered({ 3: 'later', 7: 'later', 11: 'later' }) });
  await git('pull', '-q');
  write('a', 'everything is different\n');
  expect(await forecast()).toEqual(['origin/open a 1']);
  expect(await incoming()).toEqual(['origin/open 2', 'origin/own 2']);
  expect(await incoming({ all: true })).toContain('origin/stale 1');

  await git('config', 'dht.activeDays', '20000');
  expect(await forecast()).toEqual(['origin/open a 1', 'origin/stale a 1']);
  await git('config', 'dht.activeDays', 'a month');
  expect((await agent.tryDht('work', 'conflicts')).stderr).toContain('dht.activeDays is "a month"');
});

test('it runs no program that the repository names, and changes nothing in it', async () => {
  const { box, agent, call, git, push, write, forecast } = await team();
  const attributes =
    '* merge=custom diff=custom\na filter=unconfigured\nb filter=custom\nCHANGES merge=union\n';
  await push('main', { '.gitattributes': attributes, CHANGES: 'one\n' });
  await git('pull', '-q');
  await push(
    'topic',
    { a: numbered({ 10: 'first' }), CHANGES: 'one\ntheirs\n' },
    { from: 'main', by: 'Designer' },
  );
  await push('topic', { a: numbered({ 10: 'theirs' }), b: 'theirs\n' });
  const program = box.path('program');
  writeFileSync(program, `#!/bin/sh\necho "$*" >>'${box.path('ran')}'\n`, { mode: 0o755 });
  for (const hook of ['post-index-change', 'reference-transaction', 'pre-merge-commit'])
    writeFileSync(box.path('work/.git/hooks', hook), readFileSync(program), { mode: 0o755 });
  const keys =
    'merge.custom.driver filter.custom.clean filter.custom.process diff.custom.textconv diff.external core.fsmonitor';
  for (const key of keys.split(' ')) await git('config', key, program);
  await git('config', 'filter.custom.required', 'true');
  await git('config', '--global', 'merge.custom.driver', program);
  write('a', numbered({ 10: 'mine' }));
  write('CHANGES', 'one\nmine\n');
  utimesSync(box.path('work/b'), 1, 1);

  const files = () =>
    readdirSync(box.path('work'), { recursive: true, encoding: 'utf8' })
      .sort()
      .map((name) => {
        const stats = statSync(box.path('work', name));
        // Git renews the time of an object that it is asked to write again.
        return [name, stats.isFile() && stats.size, !name.includes('objects') && stats.mtimeMs];
      });
  await call('pause');
  const before = files();
  expect(await forecast()).toEqual(['origin/topic a 10', 'origin/topic ~CHANGES']);
  expect((await call('conflicts', unsaved('b', 'mine\n'))).skipped).toEqual(['b']);
  expect(files()).toEqual(before);
  expect(existsSync(box.path('ran'))).toBe(false);
  expect(readdirSync(join(agent.home, 'scratch'))).toEqual([]);
});

test('line ends are converted as git add would, and an untracked file counts unless it is ignored', async () => {
  const { git, push, write, forecast } = await team({ clone: ['-c', 'core.autocrlf=true'] });
  const crlf = (text: string) => text.replaceAll('\n', '\r\n');
  await push('main', { dos: crlf(numbered()), '.gitignore': 'ignored\n' });
  await git('pull', '-q');
  await push(
    'topic',
    { a: numbered({ 1: 'theirs' }), dos: crlf(numbered({ 1: 'theirs' })), added: 'theirs\n' },
    { from: 'main' },
  );
  write('dos', crlf(numbered({ 20: 'mine' })));
  write('added', 'mine\n');
  write('ignored', 'mine\n');
  expect(await forecast(unsaved('a', crlf(numbered({ 20: 'mine' }))))).toEqual([
    'origin/topic added 1',
    'origin/topic ~a',
    'origin/topic ~dos',
  ]);
});

test('each worktree has its own forecast, and a rebase in progress has none', async () => {
  const { box, agent, call, git, push, write, forecast } = await team();
  await push('main', { a: numbered({ 10: 'theirs' }) });
  await git('worktree', 'add', '-q', '--detach', '../linked');
  await box.commit('linked', { a: numbered({ 10: 'mine' }), 'folder/file': '' });
  expect(await forecast({ path: box.path('linked') })).toEqual(['origin/main a 10']);
  expect(await agent.dht('linked/folder', 'conflicts')).toContain('conflict  a');
  write('b', 'mine\n');
  expect(await forecast()).toEqual([]);

  await box.tryGit('linked', ['rebase', 'refs/prefetch/remotes/origin/main']);
  expect(await agent.dht('linked', 'conflicts')).toContain('A rebase is in progress');
  for (const file of ['../outside', '/absolute', 'a//b', 7])
    await expect(call('conflicts', { saved: [file] })).rejects.toMatchObject({ reason: 'invalid-argument' });
});

test('submodules that move apart conflict, and the next branch is still read', async () => {
  const { box, git, other, push, write, forecast, first } = await team();
  const link = (repository: string, digit: string) =>
    box.git(repository, 'update-index', '--add', '--cacheinfo', `160000,${digit.repeat(40)},module`);
  for (const [branch, digit] of [
    ['main', '1'],
    ['topic', '2'],
  ]) {
    await other.git('checkout', '-q', '-B', branch);
    await link('source', digit);
    await other.git('commit', '-qm', 'Move the module');
    await other.git('push', '-q', 'origin', branch);
  }
  await push('zzz', { a: numbered({ 10: 'theirs' }) }, { from: first });
  await git('pull', '-q');
  await link('work', '3');
  write('a', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/topic module', 'origin/zzz a 10']);
});

test('a file that conflicts, and is renamed onto a file that the other side adds, is one conflict', async () => {
  const { git, push, write, call } = await team();
  await push('topic', { a: numbered({ 10: 'theirs' }), new: 'their new file\n' }, { from: 'main' });
  await git('mv', 'a', 'new');
  write('new', numbered({ 10: 'mine' }));
  const [{ conflicts }] = (await call('conflicts')).branches;
  expect(conflicts).toMatchObject([
    { file: 'new', regions: [{ line: 1, lines: 30, theirs: 'their new file\n' }] },
  ]);
});

test('a shallow clone is forecast', async () => {
  const { push, write, forecast } = await team({ clone: ['--depth=1', '--no-single-branch'] });
  await push('topic', { a: numbered({ 10: 'theirs' }) }, { from: 'main' });
  write('a', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/topic a 10']);
});

import { expect, test } from 'vitest';
import { gitIsAtLeast } from '../../support/git-version.ts';
import { numbered, team } from './team.ts';

test('a sparse checkout with a sparse index is forecast, and the files outside it do not count as deleted', async () => {
  const { git, push, write, forecast } = await team();
  await push('main', { 'in/file': numbered(), 'out/file': numbered() });
  await git('pull', '-q');
  await git('sparse-checkout', 'set', '--cone', '--sparse-index', 'in');
  const theirs = numbered({ 10: 'theirs' });
  await push('topic', { 'in/file': theirs, 'out/file': theirs }, { from: 'main' });
  write('in/file', numbered({ 10: 'mine' }));
  expect(await forecast()).toEqual(['origin/topic in/file 10']);
});

// Only the newer git of the second run of this suite has reftables.
const REF_FORMATS = gitIsAtLeast('2.45') ? ['files', 'reftable'] : ['files'];

test.for(REF_FORMATS)(
  'a linked worktree has a forecast of its own, which a fetch leaves as it is: %s',
  async (format) => {
    const { box, git, call, push, forecast, incoming } = await team({
      clone: format === 'files' ? [] : [`--ref-format=${format}`],
    });
    await git('worktree', 'add', '-q', '-b', 'mine', '../linked');
    const path = box.path('linked');
    await box.commit('linked', { a: numbered({ 10: 'mine' }) });
    await push('topic', { a: numbered({ 10: 'theirs' }) }, { from: 'main' });
    expect([await forecast(), await forecast({ path })]).toEqual([[], ['origin/topic a 10']]);
    await git('fetch', '-q');
    expect(await incoming({ path })).toEqual(['origin/topic 1']);

    await box.git('linked', 'checkout', '-q', '--detach', 'main');
    expect(await call('conflicts', { path })).toMatchObject({ compared: 1, branches: [] });
    await box.git('linked', 'merge', '-q', 'origin/topic');
    expect(await incoming({ path })).toEqual([]);
  },
);

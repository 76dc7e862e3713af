import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { numbered } from '../integration/forecast/team.ts';
import { editorWithTeam } from './team.ts';

test('the feed marks unread pushes, filters them, and shows what changed since I last looked', async () => {
  const { editor, push } = await editorWithTeam();
  const badge = editor.page.locator('.activitybar').getByRole('tab', { name: /Git DHT.*unread/ });
  await push('main', { 'docs/guide.txt': 'a guide\n' }, { by: 'Writer' });
  await push('topic', { 'src/code.txt': 'first draft\n' }, { from: 'main' });
  await expect.poll(() => badge.getAttribute('aria-label')).toContain('2 unread pushes');
  const activity = await editor.view('Activity');
  const [topic, main] = ['topic, Developer, just now, new branch', 'main, Writer, just now, 1 commit'];
  await expect.poll(() => activity.rows()).toEqual([`${topic}, unread`, `${main}, unread`]);

  await editor.palette('Filter Pushes by Author');
  await editor.choose('Writer');
  await expect.poll(() => activity.rows()).toEqual([`${main}, unread`]);
  await activity.button('Clear Filters');
  await editor.palette('Filter Pushes by Path');
  await editor.answer('Filter by Path', './src/');
  await expect.poll(() => activity.rows()).toEqual([`${topic}, unread`]);
  await activity.expand(topic);
  await expect.poll(() => activity.rows()).toEqual([topic, expect.stringMatching(/^Work on topic/)]);
  await activity.button('Clear Filters');
  await editor.palette('Mark All Pushes as Read');
  await badge.waitFor({ state: 'detached' });

  await push('topic', { 'src/second.txt': 'second push\n' });
  await push('topic', { 'src/third.txt': 'third push\n' });
  await expect.poll(() => badge.getAttribute('aria-label')).toContain('2 unread pushes');
  await editor.palette('Show Changes Since I Last Looked');
  await expect.poll(() => editor.editorText()).toMatch(/second push[^]*third push/);
  expect(await editor.editorText()).not.toContain('first draft');
  await badge.waitFor({ state: 'detached' });
});

test('a force push says what it really changed, and a dropped commit becomes a branch', async () => {
  const { agent, box, editor, sync, git, other, push, first } = await editorWithTeam();
  await other.push('topic', { one: 'one\n' }, { from: first, message: 'One' });
  const oldId = await push('topic', { two: 'two\n' }, { message: 'Two' });
  await sync.menu('origin/topic, 2 commits', 'Check Out');
  await expect.poll(() => editor.statusBar()).toContain('Switched to topic');

  await other.push('main', { base: '' });
  await other.git('rebase', '-q', 'main', 'topic');
  await other.git('push', '-qf', 'origin', 'topic');
  await git('fetch', '-q');
  await agent.call('prefetch', { path: box.path('work') });
  await expect
    .poll(() => editor.notifications())
    .toEqual(['origin/topic was force-pushed in work: only a rebase. Your branch topic is unchanged.']);
  await editor.notification('force-pushed').getByRole('button', { name: 'Show Changes' }).click();
  await expect.poll(() => editor.editorText()).toMatch(/1: \w+ = 1: \w+ One/);
  await sync.expand('origin/topic was force-pushed');
  await sync.shows('Only a rebase');

  const dropped = await other.git('rev-parse', 'topic');
  await push('topic', { three: 'something else\n' }, { from: 'topic~1', message: 'Three' });
  const activity = await editor.view('Activity');
  const forced = 'topic, force-pushed, Developer, just now, unread';
  await expect.poll(async () => (await activity.rows()).slice(0, 2)).toEqual([forced, forced]);
  await activity.expand(forced);
  await activity.shows('1 commit dropped, 1 added');
  await activity.menu('Two, dropped', 'Create Branch Here');
  await editor.answer('Create Branch', 'rescued');
  await expect.poll(() => git('branch', '--list', '--format=%(objectname)', 'rescued')).toBe(dropped);
  expect(await git('rev-parse', 'HEAD')).toBe(oldId);
});

test('rows are acted on offline, with a question where work could be lost', async () => {
  const { agent, box, editor, sync, git, push, first } = await editorWithTeam();
  const picked = await push('fix', { fix: '' }, { from: first, message: 'Fix it' });
  await push('feature', { 'src/list.txt': numbered({ 1: 'their first line' }) }, { from: first });
  const known = await push('main', { known: '' });
  await push('main', { news: '' }, { message: 'News' });
  await sync.shows('origin/main, 2 commits');
  const log = () => git('log', '--first-parent', '--format=%s', `${known}..`);

  // The agent is paused, so nothing contacts this host.
  await agent.call('pause', { path: box.path('work') });
  await git('remote', 'set-url', 'origin', 'git@github.example.test:team/project.git');
  await agent.status('work');
  // The rows that count from this commit also have the new address.
  await git('merge', '-q', '--ff-only', known);
  await box.commit('work', { mine: '' }, 'Mine');
  await sync.shows('origin/main, 1 commit');
  await sync.expand('origin/fix');
  await sync.menu('origin/fix', 'Open on Host');
  await editor.dialog.getByText('https://github.example.test/team/project/tree/fix').waitFor();
  await editor.dialog.getByRole('button', { name: 'Cancel' }).click();

  await sync.menu('Fix it', 'Cherry-Pick');
  await expect.poll(() => editor.statusBar()).toContain(`Cherry-picked ${picked.slice(0, 8)}`);
  await sync.menu('origin/main, 1 commit', 'Rebase My Branch onto This');
  await editor.dialog.getByText('This rewrites 2 commits of main').waitFor();
  await editor.dialog.getByRole('button', { name: 'Rebase' }).click();
  await expect.poll(() => editor.statusBar()).toContain('Rebased onto origin/main');
  expect(await log()).toBe('Fix it\nMine\nNews');

  writeFileSync(box.path('work/src/list.txt'), numbered({ 4: 'my uncommitted line' }));
  await sync.menu('origin/feature, 1 commit', 'Compare with Mine');
  await expect.poll(() => editor.editorText()).toMatch(/their first line[^]*my uncommitted line/);
  await sync.menu('origin/feature, 1 commit', 'Open in Worktree');
  await editor.answer('Open in Worktree', box.path('linked'));
  await editor.notification('origin/feature is checked out in').waitFor();
  expect(await box.git('linked', 'branch', '--show-current')).toBe('feature');
  await sync.menu('origin/feature, 1 commit', 'Merge into My Branch');
  await editor.dialog.getByRole('button', { name: 'Merge' }).click();
  await expect.poll(() => editor.statusBar()).toContain('Merged origin/feature');
  expect(readFileSync(box.path('work/src/list.txt'), 'utf8')).toBe(
    numbered({ 1: 'their first line', 4: 'my uncommitted line' }),
  );
});

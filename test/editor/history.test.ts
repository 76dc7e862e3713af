import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

const MARKUP = '**bold** $(zap) [run](command:workbench.action.quit) <b>x</b>';

test('a force push stands out, shows what it dropped as text, and is undone from the view', async () => {
  const { box, editor, opened } = await editorProject();
  const lost = await box.commit('source', { 'work.txt': 'a day of work\n' }, MARKUP);
  await box.git('source', 'push', '-q', 'origin', 'main:topic');
  await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
  await box.commit('source', { 'work.txt': 'something else\n' }, 'Overwrite');
  await box.git('source', 'push', '-q', 'origin', '+main:topic');
  await opened();
  const history = await editor.view('Ref History');
  await history.expand('topic, force-pushed by anonymous', /^Force-pushed by/);
  await expect
    .poll(async () => (await history.rows()).map((row) => row.split(', ')[0]))
    .toEqual([
      'main',
      'topic',
      'Force-pushed by anonymous',
      'Added commits',
      'Overwrite',
      'Dropped commits',
      MARKUP,
      'Created by anonymous',
    ]);
  expect(await history.pane.locator('.codicon-zap, b, a[href*="command:"]').count()).toBe(0);

  await history.action(/^Force-pushed by/, 'Open Changes');
  await expect.poll(() => editor.editorText()).toContain('a day of work');
  await editor.screenshot('history');

  await history.action(/^Force-pushed by/, 'Undo This Update');
  await editor.dialog.getByText(`Restored: ${lost.slice(0, 8)} **bold**`).waitFor();
  expect(await editor.dialog.locator('.codicon-zap, b, a[href*="command:"]').count()).toBe(0);
  await editor.screenshot('history-confirm');
  await editor.dialog.getByRole('button', { name: 'Restore' }).click();
  await history.shows('topic, restored by Test');
  expect(await box.git('work', 'ls-remote', 'origin', 'topic')).toContain(lost);
});

test('a deleted branch is found by search, kept as a local branch, and restored from the palette', async () => {
  const { box, editor, opened, push } = await editorProject();
  await opened();
  await editor.palette('Show Ref History');
  await editor.page.getByRole('treeitem', { name: /^Created by anonymous/ }).waitFor();
  const history = await editor.view('Ref History');

  const id = await push('gone');
  await box.git('source', 'push', '-q', 'origin', ':gone');
  await history.shows('gone, deleted by anonymous');
  await history.button('Search Refs');
  await editor.answer('Search Refs', 'GON');
  await expect.poll(() => history.rows()).toEqual([expect.stringMatching(/^gone, deleted/)]);
  await history.expand('gone');
  await history.menu(/^Deleted by/, 'Create Local Branch');
  await editor.answer('Create Branch', 'rescued');
  await expect.poll(() => box.git('work', 'branch', '--list', '--format=%(objectname)', 'rescued')).toBe(id);
  await history.button('Clear Search');

  await editor.palette('Restore Ref');
  await editor.choose(/^gone$/);
  await editor.choose(/^change$/);
  await editor.dialog.getByText('Now: deleted').waitFor();
  await editor.dialog.getByRole('button', { name: 'Restore' }).click();
  await history.shows('gone, restored by Test');
  expect(await box.git('work', 'ls-remote', 'origin', 'gone')).toContain(id);
});

test('a restore is refused if the ref moves while the question is open', async () => {
  const { box, editor, opened, push } = await editorProject();
  await push();
  await opened();
  const history = await editor.view('Ref History');
  await history.expand('main');
  await history.action(/^Created by/, 'Restore This Value');
  await editor.dialog.waitFor();
  const later = await push();
  await editor.dialog.getByRole('button', { name: 'Restore' }).click();
  await editor.notification('was not restored').waitFor();
  expect(await box.git('work', 'ls-remote', 'origin', 'main')).toContain(later);
});

test('refs come a page at a time', async () => {
  const { box, editor, opened, first } = await editorProject();
  const refspecs = Array.from({ length: 70 }, (_, i) => `${first}:refs/changes/${100 + i}`);
  await box.git('source', 'push', '-q', 'origin', ...refspecs);
  await opened();
  const history = await editor.view('Ref History');
  await history.row('changes/100').click();
  await history.shows(/^Created by/);
  await expect.poll(() => history.lastRow()).toBe('Show more, 50 of 71');
  await editor.page.keyboard.press('Enter');
  await expect.poll(() => history.lastRow()).toMatch(/^changes\/169/);
});

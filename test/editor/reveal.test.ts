import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('a deleted branch is found by search, kept as a local branch, and restored from the palette', async () => {
  const { box, editor, opened, push } = await editorProject();
  await opened();
  await editor.palette('Show Ref History');
  await editor.page.getByRole('treeitem', { name: /^Created by anonymous/ }).waitFor();
  const history = await editor.view('Ref History');

  const id = await push('gone');
  await box.git('source', 'push', '-q', 'origin', ':gone');
  await history.shows('Deleted, 1 ref');
  await history.button('Search Refs');
  await editor.answer('Search Refs', 'GON');
  await expect
    .poll(() => history.rows())
    .toEqual([expect.stringMatching(/^origin, /), expect.stringMatching(/^gone, deleted/)]);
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

import { readFileSync, writeFileSync } from 'node:fs';
import { expect, inject, test } from 'vitest';
import { numbered } from '../integration/forecast/team.ts';
import { editorProject } from './harness/index.ts';
import { appendTo, lineOf, markedLines } from './harness/marks.ts';
import { editorWithTeam } from './team.ts';

const FILE = 'src/list.txt';

test('an unsaved edit that would conflict is marked, explained, and opens as a three-way diff', async () => {
  const { box, editor, sync, git, push } = await editorWithTeam();
  const { page } = editor;
  const by = '**Developer**$(bug)';
  await push(
    'topic',
    { [FILE]: numbered({ 10: '``` [run](command:gitDht.pause)' }) },
    { from: 'main', by, message: '<b>Reword</b> https://example.com' },
  );
  await editor.openFile(box.path('work', FILE));
  await appendTo(editor, 'line 3', ' merges');
  await sync.shows('Also changed, 1 file');
  await page.locator('.tab [aria-label*="Also changed on origin/topic"]').waitFor();
  expect([await markedLines(editor), await editor.notifications()]).toEqual([[], []]);

  await appendTo(editor, 'line 10', ' is mine');
  await expect.poll(() => markedLines(editor)).toEqual([10]);
  await expect.poll(() => editor.statusBar()).toContain('1 conflict');
  await sync.shows(`list.txt, origin/topic, ${by.replace('$(', '$\u200b(')}`);
  await page.locator('.tab [aria-label*="Would conflict with origin/topic"]').waitFor();
  await expect
    .poll(() => editor.notifications())
    .toEqual([`Your changes to list.txt would conflict with origin/topic, by ${by}.`]);
  await page.keyboard.press('Control+Home');
  await page.keyboard.press('Enter');
  await expect.poll(() => markedLines(editor)).toEqual([11]);

  // The hover is asked for once no forecast is on its way, since new marks would close it.
  await lineOf(editor, 'line 10 is mine').click();
  await editor.builtIn('Show or Focus Hover');
  const hover = page.locator('.monaco-hover:visible', { hasText: 'Would conflict with origin/topic' });
  await hover.getByText('[run](command:gitDht.pause)').waitFor();
  expect((await hover.innerText()).replaceAll('\u200b', '')).toContain(
    `${by}, just now: <b>Reword</b> https://example.com`,
  );
  expect(await hover.locator('.hover-contents a').allInnerTexts()).toEqual(['Open Three-Way Diff']);
  await hover.getByText('Open Three-Way Diff').click();
  await page.locator('.merge-editor', { hasText: 'origin/topic' }).waitFor();
  await expect.poll(() => editor.editorText()).toMatch(/gitDht\.pause[^]*line 10 is mine/);
  expect([readFileSync(box.path('work', FILE), 'utf8'), await git('status', '--porcelain')]).toEqual([
    numbered(),
    '',
  ]);

  await editor.builtIn('View: Close Editor');
  await page.locator('.merge-editor').waitFor({ state: 'hidden' });
  await editor.builtIn('File: Revert File');
  await expect.poll(() => markedLines(editor)).toEqual([]);
  await expect.poll(() => editor.statusBar()).toContain('Watching');
});

test('a push marks the saved file that is open, gives one notice, and can be silenced', async () => {
  const { box, editor, sync, other, push } = await editorWithTeam();
  const { page } = editor;
  writeFileSync(box.path('work', FILE), numbered({ 5: 'mine', 6: 'mine too' }));
  writeFileSync(box.path('work/README'), 'mine\n');
  await editor.openFile(box.path('work', FILE));
  await editor.palette('Who Else Is Changing This File');
  await editor.notification("No teammate's active branch changes list.txt").waitFor();
  await editor.builtIn('Notifications: Clear All Notifications');

  await push('topic', { [FILE]: numbered({ 5: 'theirs' }) }, { from: 'main' });
  await expect.poll(() => markedLines(editor)).toEqual([5, 6]);
  await editor.notification('would conflict').getByRole('button', { name: 'Silence This Branch' }).click();
  await other.git('rm', '-q', 'README');
  await push('topic', {});
  await sync.shows('Would conflict, 2 files');
  await sync.menu('README, origin/topic', 'Give Notices for This Branch');
  await editor.notification('Your changes to README would conflict with origin/topic').waitFor();
  expect(await editor.notifications()).toHaveLength(1);

  await push('quiet', { [FILE]: numbered({ 25: 'far from mine' }) }, { from: 'main', by: 'Designer' });
  await editor.palette('Who Else Is Changing This File');
  await page.locator('.quick-input-list', { hasText: 'Developer, just now, would conflict' }).waitFor();
  await editor.choose('origin/quiet');
  await expect.poll(() => editor.editorText()).toContain('far from mine');
  await editor.palette('Open Three-Way Diff');
  await editor.choose('README');
  await expect.poll(() => editor.tabs()).toContain('README (origin/topic ↔ yours)');

  await page.locator('.activitybar').getByRole('tab', { name: 'Explorer' }).click();
  await page
    .locator('.explorer-folders-view [aria-label*="Would conflict with origin/topic"]')
    .first()
    .waitFor();
  editor.settings({ 'gitDht.forecast.enabled': false });
  await page
    .locator('.explorer-folders-view [aria-label*="Would conflict"]')
    .first()
    .waitFor({ state: 'detached' });
});

test("the extension's page opens with its picture", async () => {
  const { editor } = await editorProject();
  await editor.page.locator('.activitybar').getByRole('tab', { name: 'Extensions' }).click();
  await editor.page.locator('.extension-list-item', { hasText: 'Git DHT' }).first().click();
  const picture = editor.webview.getByRole('img', { name: 'A line of an unsaved file is marked' });
  await expect.poll(() => editor.webview.locator('p').first().getByRole('img').count()).toBe(1);
  // Newer editors load only pictures with an HTTPS address, and show this one's text instead.
  if (inject('editorVersion') === 'oldest')
    await expect.poll(() => picture.evaluate((image) => image.naturalWidth)).toBeGreaterThan(1000);
});

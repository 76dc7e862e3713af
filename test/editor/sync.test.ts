import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('a push appears by itself, opens as a diff, survives a fetch, and goes when it is merged', async () => {
  const { box, editor, opened } = await editorProject();
  const sync = await opened();
  await expect.poll(() => sync.rows()).toContain('Up to date');

  const id = await box.commit('source', { 'src/greeting.txt': 'hello there\n' }, 'Greet');
  await box.git('source', 'push', '-q', 'origin', 'main');
  await sync.expand('origin/main, 1 commit', 'Greet, Test');
  await sync.row('src/greeting.txt, added').click();
  await expect.poll(() => editor.editorText()).toContain('hello there');

  await sync.action('origin/main', 'Fetch');
  await expect.poll(() => sync.actions('origin/main, 1 commit')).toEqual(['Open Changes']);
  expect(await box.git('work', 'rev-parse', 'origin/main')).toBe(id);
  await expect.poll(() => editor.statusBar()).toContain('1 incoming');

  await box.git('work', 'merge', '-q');
  await expect
    .poll(() => sync.rows())
    .toEqual([expect.stringMatching(/^work, Live, last synced/), 'Up to date']);
});

test('names and messages with markup stay text', async () => {
  const { box, editor, opened } = await editorProject();
  const sync = await opened('$(bug)');
  const subject = '**bold** $(zap) [run](command:gitDht.pause) <img src=x>';
  await box.git('source', 'config', 'user.name', '$(flame) `Developer`');
  await box.commit('source', { '$(gear).md': 'text\n' }, `${subject}\n\n# Heading`);
  await box.git('source', 'push', '-q', 'origin', 'main:$(star)');
  await sync.expand('origin/$', 'bold');
  await sync.shows('added');
  const text = await sync.text();
  for (const part of ['$(bug)', 'origin/$(star)', subject, '$(flame) `Developer`', '$(gear).md'])
    expect(text).toContain(part);

  await sync.row('bold').getByText('bold').hover();
  const hover = editor.page.locator('.monaco-hover', { hasText: '# Heading' });
  await hover.waitFor();
  expect(await hover.locator('a, img, strong, h1').count()).toBe(0);
  const icons = ['bug', 'zap', 'flame', 'star'].map((name) => `.codicon-${name}`).join();
  expect(await editor.page.locator(icons).count()).toBe(0);

  await editor.palette('Clone');
  await editor.answer('The URL', 'http://127.0.0.1/a/b.git');
  await box.commit('source', { '[run](command:gitDht.pause)/file': '' });
  await editor.answer('The folder', box.path('source/[run](command:gitDht.pause)'));
  await expect
    .poll(() => editor.notifications())
    .toEqual([expect.stringContaining('[run](command:gitDht.pause) already exists')]);
  expect(
    await editor.notification('already exists').locator('.notification-list-item-message a').count(),
  ).toBe(0);
});

test('many branches come in pages, by keyboard', async () => {
  const { editor, opened, push } = await editorProject();
  const sync = await opened();
  await push(...Array.from({ length: 60 }, (_, index) => `topic/${100 + index}`));
  await sync.row('origin/topic/100').click();
  await sync.shows(/^change, /);
  await expect.poll(() => sync.lastRow()).toBe('Show more, 50 of 60');
  await editor.page.keyboard.press('Enter');
  await expect.poll(() => sync.lastRow()).toMatch(/^origin\/topic\/159, 1 commit, Test/);
});

test('worktrees count as one repository, and the status bar follows the active editor', async () => {
  const { box, agent, editor, registered } = await editorProject();
  await registered('one');
  await registered('two');
  await box.git('two', 'worktree', 'add', '-q', '../linked');
  await box.commit('linked', { 'in-linked': '' });
  await box.commit('one', { 'in-one': '' });
  await agent.call('pause', { path: box.path('two') });
  editor.open(...['one', 'two', 'linked'].map((folder) => box.path(folder)));
  const sync = await editor.view('Sync');
  await expect
    .poll(() => sync.rows())
    .toEqual([
      expect.stringMatching(/^one, Live/),
      'Up to date',
      expect.stringMatching(/^two, Paused/),
      'Nothing waiting',
    ]);

  await editor.openFile(box.path('linked/in-linked'));
  await expect.poll(() => editor.statusBar()).toContain('two: Paused');
  await editor.openFile(box.path('one/in-one'));
  await expect.poll(() => editor.statusBar()).toContain('one: Live');

  await editor.palette('Prefetch Now');
  await editor.choose('two');
  await expect.poll(() => editor.statusBar()).toContain('two has nothing new to prefetch');
});

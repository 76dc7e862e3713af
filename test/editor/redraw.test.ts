import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('no expansion, click, Enter or menu item is lost while the rows are refreshed again and again', async () => {
  const { box, agent, editor, opened } = await editorProject();
  const sync = await opened();
  const names = Array.from({ length: 60 }, (_, index) => `file-${100 + index}`);
  const ids = [];
  for (const name of ['Alpha', 'Beta']) ids.push(await box.commit('source', { [name]: '' }, name));
  await box.commit('source', Object.fromEntries(names.map((name) => [name, name])), 'Add files');
  await box.git('source', 'push', '-q', 'origin', 'main');
  await sync.shows('origin/main');

  // Each change of the repository's row makes the editor forget all the rows below it.
  const client = await agent.client();
  let done = false;
  const changing = (async () => {
    for (let turn = 0; !done; turn++) {
      await client.call(turn % 2 ? 'resume' : 'pause', { path: box.path('work') });
      await sleep(220);
    }
  })();
  try {
    await sync.expand('origin/main');
    for (let turn = 0; turn < 6; turn++) {
      await sync.menu(turn % 2 ? /^Beta/ : /^Alpha/, 'Copy Commit ID');
      await expect.poll(() => editor.clipboard()).toBe(ids[turn % 2]);
    }
    await sync.expand('Add files');
    for (const name of names.slice(0, 4)) {
      await sync.row(name).click();
      await expect.poll(() => editor.tabs()).toEqual([expect.stringContaining(name)]);
    }
    const focused = () => sync.pane.locator('.monaco-list-row.focused').getAttribute('aria-label');
    await editor.page.keyboard.press('End');
    await expect.poll(() => editor.page.keyboard.press('ArrowUp').then(focused)).toBe('Show more, 50 of 60');
    await editor.page.keyboard.press('Enter');
    await expect
      .poll(() => editor.page.keyboard.press('End').then(() => sync.rows()))
      .toContain('file-159, added');
    expect(await editor.notifications()).toEqual([]);
  } finally {
    done = true;
    await changing;
  }
});

test('an open menu keeps its row while others come, and does nothing once the row has gone', async () => {
  const { box, editor, opened, push } = await editorProject();
  const sync = await opened();
  const one = await push('one');
  await sync.menu('origin/one', 'Copy Commit ID', async () => {
    await push('two');
    await sync.pane.getByText('origin/two').waitFor();
  });
  await expect.poll(() => editor.clipboard()).toBe(one);

  await sync.menu('origin/two', 'Copy Commit ID', async () => {
    await box.git('source', 'push', '-q', 'origin', ':two');
    await sync.pane.getByText('origin/two').waitFor({ state: 'detached' });
  });
  await editor.notification('That row is no longer in the view').waitFor();
  expect(await editor.clipboard()).toBe(one);
});

test("a row's button gets its row even in the middle of a refresh", async () => {
  const { editor, opened, push } = await editorProject();
  await opened();
  const history = await editor.view('Ref History');
  await history.action('main', 'Show Graph');
  // The mouse is too slow to be sure of hitting the few milliseconds in which the editor has forgotten the row.
  const timer = await history.pane.evaluate((pane) =>
    setInterval(() => pane.querySelector('[aria-label^="main,"] .action-label')?.click(), 5),
  );
  try {
    for (const branch of ['one', 'two', 'three']) {
      await push(branch);
      await history.shows(branch);
    }
  } finally {
    await editor.page.evaluate((id) => clearInterval(id), timer);
  }
  // A burst of notifications goes under the bell.
  expect(await editor.page.locator('.notification-toast, .codicon-bell-dot').count()).toBe(0);
  expect(await editor.tabs()).toEqual(['Graph: origin/main']);
});

import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

/** Changes the repository's row again and again. Each change makes the editor forget all the rows below it. */
async function whileRefreshing(agent, path, work) {
  const client = await agent.client();
  let done = false;
  const changing = (async () => {
    for (let turn = 0; !done; turn++) {
      await client.call(turn % 2 ? 'resume' : 'pause', { path });
      await sleep(70);
    }
  })();
  try {
    await work();
  } finally {
    done = true;
    await changing;
  }
}

/**
 * Clicks Show Graph on a row of Ref History for as long as the row is drawn, and expects that no click misses the row.
 * The mouse is too slow to be sure of hitting the few milliseconds in which the editor has forgotten a row.
 */
async function whileClicking(view, label, work) {
  const page = view.pane.page();
  const timer = await view.pane.evaluate(
    (pane, label) =>
      setInterval(() => pane.querySelector(`[aria-label^="${label},"] .action-label`)?.click(), 5),
    label,
  );
  try {
    await work();
  } finally {
    await page.evaluate((id) => clearInterval(id), timer);
  }
  // The extension handles commands in order, so its answer to one more shows that it has handled all the clicks.
  await view.pane.getByRole('button', { name: 'Search Refs', includeHidden: true }).dispatchEvent('click');
  await page.locator('.quick-input-widget:visible', { hasText: 'Search Refs' }).waitFor();
  await page.keyboard.press('Escape');
  // A burst of notifications goes under the bell.
  expect(await page.locator('.notification-toast, .codicon-bell-dot').count()).toBe(0);
}

test('no expansion, click, Enter or menu item is lost while the rows are refreshed again and again', async () => {
  const { box, agent, editor, opened } = await editorProject();
  const sync = await opened();
  const names = Array.from({ length: 60 }, (_, index) => `file-${100 + index}`);
  const ids = [];
  for (const name of ['Alpha', 'Beta']) ids.push(await box.commit('source', { [name]: '' }, name));
  await box.commit('source', Object.fromEntries(names.map((name) => [name, name])), 'Add files');
  await box.git('source', 'push', '-q', 'origin', 'main');
  await sync.shows('origin/main');

  await whileRefreshing(agent, box.path('work'), async () => {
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
  });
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

test("a row's button gets its row in the middle of a refresh, even just after the row was first listed", async () => {
  const { editor, opened, push } = await editorProject();
  await opened();
  await push('a/one', 'a/two', 'b/one', 'b/two', 'c/one', 'c/two');
  const history = await editor.view('Ref History');
  let pushes = 0;
  for (const folder of ['a/', 'b/', 'c/']) {
    await whileClicking(history, 'one', async () => {
      // The second push comes so soon after the first that the editor would put off its refresh.
      await push(`z${++pushes}`);
      await push(`z${++pushes}`);
      await history
        .row(new RegExp(`^${folder}`))
        .evaluate((row) => row.querySelector('.monaco-tl-twistie').click());
      await history.shows(`z${pushes}`);
      await expect.poll(() => editor.tabs()).toContain(`Graph: origin/${folder}one`);
    });
    await history
      .row(new RegExp(`^${folder}`))
      .locator('.monaco-tl-twistie')
      .click();
  }
});

test("a row's button gets its row while the view's top rows come and go in quick succession", async () => {
  const { box, agent, editor, opened, url } = await editorProject();
  await opened();
  const path = box.path('second');
  await box.git('.', 'clone', '-q', url, path);
  // With two remotes its rows stay collapsed, so the only row for main is that of the first clone.
  await box.git('second', 'remote', 'add', 'other', url);
  await agent.call('register', { path });
  editor.open(box.path('work'), path);
  const history = await editor.view('Ref History');
  await history.shows('second (origin)');
  await history.expand('work (origin)');
  const client = await agent.client();
  await whileClicking(history, 'main', async () => {
    for (let turn = 0; turn < 8; turn++) {
      await client.call(turn % 2 ? 'register' : 'unregister', { path });
      await sleep(100);
    }
    await history.shows('second (origin)');
  });
  expect(await editor.tabs()).toEqual(['Graph: origin/main']);
});

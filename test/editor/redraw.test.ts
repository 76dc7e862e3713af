import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('no expansion, click or Enter is lost while the rows are redrawn again and again', async () => {
  const { box, agent, editor, opened } = await editorProject();
  const sync = await opened();
  const names = Array.from({ length: 60 }, (_, index) => `file-${100 + index}`);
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
    await sync.expand('origin/main', 'Add files');
    for (const name of names.slice(0, 8)) {
      await sync.row(name).click();
      await expect.poll(() => editor.tabs()).toEqual([expect.stringContaining(name)]);
    }
    await editor.page.keyboard.press('End');
    await sync.shows('Show more, 50 of 60');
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

test('a menu item finds a row that the editor has forgotten, and asks if it could be one of several', async () => {
  const { box, editor, opened, push } = await editorProject();
  const sync = await opened();
  const clipboard = () => editor.page.evaluate(() => navigator.clipboard.readText());
  const fetch = async () => {
    await box.git('work', 'fetch', '-q');
    await sync.pane.getByText('Up to date').waitFor();
  };
  const only = await push('one');
  await sync.menu('origin/one', 'Copy Commit ID', fetch);
  await expect.poll(clipboard).toBe(only);

  await push('two');
  const third = await push('three');
  await sync.shows('origin/two');
  await sync.menu('origin/three', 'Copy Commit ID', fetch);
  await editor.choose('origin/three');
  await expect.poll(clipboard).toBe(third);
});
